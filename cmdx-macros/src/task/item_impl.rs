//! `#[task]` on the impl: `work`, `rollback` and `validate`, and the call into the chain.

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ImplItem, ItemImpl, ReturnType, Signature};

use super::method_probe::{self, Unseen};
use crate::block::{Block, Role};
use crate::body::fuse::has_ident;
use crate::body::parameters::{self, admits};
use crate::body::signature::{Shape, call, find, result_span};
use crate::support::asyncness::Asyncness;
use crate::support::mistakes::Mistakes;
use crate::support::site::{Site, at};
use crate::support::spelling::{borrows, source_text};

/// The task's own methods, if present and well formed.
struct Methods {
    work: Option<Signature>,
    rollback: Option<Signature>,
    validate: Option<Signature>,
}

/// Expands `#[task]` on an impl.
pub fn expand(site: &Site, item: ItemImpl, mistakes: &mut Mistakes) -> TokenStream {
    let asyncness = Asyncness::of(find(&item, "work").and_then(|work| work.asyncness));
    let methods = check(&item, asyncness, mistakes);
    let block = Block::read(site, item, Role::Task(asyncness), mistakes);
    // The compiler merges errors that share a span, so all of the call into the chain has one.
    let span = at(block.item.self_ty.span());
    let (parent, parent_type) = match &site.arguments.extends {
        Some(parent) => (
            quote_spanned!(parent.span()=> __cmdx::parent::<#parent>()),
            quote_spanned!(span=> __cmdx::PhantomData::<#parent>),
        ),
        None => (
            quote!(__Crate::<_>::THIS.declaration()),
            quote_spanned!(span=> __Crate::<_>::THIS.global()),
        ),
    };
    block.emit(
        &parent,
        &implement(&block, asyncness, &methods, &parent_type),
    )
}

fn check(item: &ItemImpl, asyncness: Asyncness, mistakes: &mut Mistakes) -> Methods {
    if find(item, "work").is_none() {
        let message = "a task needs its `work` in this impl: \
                       `fn work(&mut self, cx: &mut RunContext) -> Flow`";
        match misnamed_work(item) {
            Some(name) => mistakes.add(
                name,
                format!("{message}; did you mean to call this `work`?"),
            ),
            None => mistakes.add(&item.self_ty, message),
        }
    }
    let mut method = |name: &str, usage: &str, parameters, acts| {
        let signature = find(item, name)?;
        let role = &format!("`{name}`");
        if signature.receiver().is_none() {
            return mistakes.refuse(
                &signature.ident,
                format!("{role} is a method; write `{usage}`"),
            );
        }
        if signature.generics.type_params().next().is_some() {
            let message = format!("{role} cannot be generic; put the parameter on the struct");
            return mistakes.refuse(&signature.generics, message);
        }
        if let (Asyncness::Sync, Some(keyword), true) = (asyncness, signature.asyncness, acts) {
            let message =
                format!("{role} is async, but `work` is not; make both async, or neither");
            return mistakes.refuse(keyword, message);
        }
        let shape = Shape {
            role,
            usage,
            parameters,
            acts,
            injects: acts,
            answers: false,
        };
        admits(&shape, signature, mistakes).then(|| signature.clone())
    };
    Methods {
        work: method(
            "work",
            "fn work(&mut self, cx: &mut RunContext) -> Flow",
            1..=2,
            true,
        ),
        rollback: method(
            "rollback",
            "fn rollback(&mut self, cx: &mut RunContext) -> Flow",
            1..=2,
            true,
        ),
        validate: method(
            "validate",
            "fn validate(&self, errors: &mut Errors)",
            2..=2,
            false,
        ),
    }
}

fn misnamed_work(item: &ItemImpl) -> Option<&Ident> {
    item.items.iter().find_map(|member| {
        let ImplItem::Fn(method) = member else {
            return None;
        };
        let name = method.sig.ident.to_string();
        let is_synonym = ["call", "run", "perform", "execute"].contains(&&*name);
        (is_synonym || strsim::damerau_levenshtein(&name, "work") == 1).then_some(&method.sig.ident)
    })
}

fn implement(
    block: &Block<'_>,
    asyncness: Asyncness,
    methods: &Methods,
    parent: &TokenStream,
) -> TokenStream {
    let (krate, span) = (&block.site.krate, at(block.item.self_ty.span()));
    let [probed_validate, probed_rollback] =
        ["validate", "rollback"].map(|name| method_probe::look_for(block, name, asyncness));
    let validate = methods
        .validate
        .as_ref()
        .map(|signature| call(quote!(Self::validate), signature, &["__task", "__errors"]));
    let validate = validate
        .or(probed_validate.map(|unseen| unseen.call))
        .map(|call| {
            quote! {
                #[inline]
                fn __validate(&self, __errors: &mut #krate::Errors) {
                    let __task = self;
                    #call
                }
            }
        });
    let rolls_back = methods
        .rollback
        .as_ref()
        .map(|_| quote!(true))
        .or(probed_rollback.as_ref().map(|unseen| unseen.exists.clone()));
    let kind = match asyncness {
        Asyncness::Sync => quote!(__cmdx::Blocking),
        Asyncness::Async => quote!(__cmdx::Awaiting),
    };
    let marker = match (&probed_rollback, &methods.rollback) {
        (
            Some(Unseen {
                exists,
                is_known: true,
                ..
            }),
            _,
        ) => quote!(__cmdx::RollbackIf<{ #exists }, #kind>),
        (Some(_), _) | (None, Some(_)) => quote!(__cmdx::WithRollback<#kind>),
        (None, None) => quote!(__cmdx::NoRollback),
    };
    let arm = rolls_back
        .as_ref()
        .map(|_| quote!(if <Self as #krate::Task>::__ROLLS_BACK { __cmdx::arm_rollback(__cx); }));
    // Only a task that is known to be `'static` can stay behind when its future is dropped.
    let keep =
        (rolls_back.is_some() && asyncness == Asyncness::Async && block.is_concrete()).then(|| {
            quote!(
                const __KEEP_ROLLBACK: __cmdx::KeepRollback<Self> = __cmdx::keep_rollback_if(<Self as #krate::Task>::__ROLLS_BACK);
            )
        });
    let rolls_back = rolls_back.map(|answer| quote!(const __ROLLS_BACK: __cmdx::bool = #answer;));
    let has_dependency = methods
        .work
        .as_ref()
        .is_some_and(|work| parameters::dependencies(work, 1).next().is_some());
    let audience = has_dependency.then(|| quote!(__cmdx::check_audience(__cx)?;));
    let work = forward(
        block,
        asyncness,
        "work",
        methods.work.as_ref(),
        &quote!(#audience #arm),
    );
    let rollback = match probed_rollback {
        Some(Unseen { call, .. }) if asyncness == Asyncness::Async => Some(quote! {
            fn __found_rollback<'__run>(&'__run mut self, __cx: &'__run mut #krate::RunContext) -> __cmdx::BoxFuture<'__run, #krate::Flow> {
                let __task = self;
                #call
            }
        }),
        Some(Unseen { call, .. }) => Some(hidden_method(block, asyncness, "rollback", span, &call)),
        None => methods.rollback.as_ref().map(|signature| {
            forward(
                block,
                asyncness,
                "rollback",
                Some(signature),
                &TokenStream::new(),
            )
        }),
    };
    let task = block.head(span, quote!(#krate::Task), &[], &[]);
    // Errors about inherited layers come from these calls, and so point at the task's name.
    let (run_trait, drive) = match asyncness {
        Asyncness::Sync => {
            let drive = quote_spanned! {span=>
                fn __drive(&mut self, __cx: &mut #krate::RunContext) -> __cmdx::Result<(), #krate::Error> {
                    __cmdx::drive::<__Edits<Self>, Self, _>(#parent, self, __cx)
                }
            };
            (block.head(span, quote!(#krate::SyncTask), &[], &[]), drive)
        }
        Asyncness::Async => {
            let drive = quote_spanned! {span=>
                fn __driver() -> impl __cmdx::Driver<Self> {
                    __cmdx::drive_async::<__Edits<Self>, Self, _>(#parent)
                }
            };
            let bounds = Vec::from_iter(block.send_bound());
            (
                block.head(span, quote!(#krate::AsyncTask), &[], &bounds),
                drive,
            )
        }
    };
    let value = value(block, methods.work.as_ref());
    let (found, needs) = (method_probe::found(block), block.generic_needs());
    quote! {
        #found
        #value
        #task { type __Rollback = #marker; #rolls_back #needs #validate }
        #run_trait { #[inline] #drive #work #rollback #keep }
    }
}

/// The impls that say what `work` returns. Their bounds are under `for`, so that a return type
/// that does not fit gives no error here.
fn value(block: &Block<'_>, work: Option<&Signature>) -> TokenStream {
    let (krate, span) = (&block.site.krate, at(block.item.self_ty.span()));
    let ty = match work.map(|work| &work.output) {
        Some(ReturnType::Type(_, ty)) if source_text(ty.to_token_stream()) != "Flow" => ty,
        _ => {
            let returns = block.implement(quote!(#krate::Returns<()>));
            let stored = block.implement(quote!(__cmdx::StoredValue));
            let writes = block.implement(quote!(__cmdx::WritesValue));
            return quote!(#returns {} #stored {} #writes {});
        }
    };
    if has_ident(ty.to_token_stream(), "impl") {
        return TokenStream::new();
    }
    // The parameter keeps the compiler from checking a value's lifetimes against serde's here.
    let (value, is_value) = (
        [quote!(__Value)],
        quote!(for<'__lazy> #ty: __cmdx::WorkResult<Value = __Value>),
    );
    let is_saved = quote_spanned!(at(ty.span())=> __Value: __cmdx::SavedValue);
    let is_written = quote_spanned!(at(ty.span())=> __Value: __cmdx::WrittenValue);
    let writes = block.head(
        span,
        quote!(__cmdx::WritesValue),
        &value,
        &[is_value.clone(), is_written],
    );
    let bounds = [is_value, is_saved];
    let returns = block.head(span, quote!(#krate::Returns<__Value>), &value, &bounds[..1]);
    let stored = block.head(span, quote!(__cmdx::StoredValue), &value, &bounds);
    // A value that borrows is an error already, and comparing it would add another.
    let is_equal = (!borrows(ty)).then(|| {
        quote! {
            const IS_EQUAL: __cmdx::IsEqual<dyn __cmdx::Any> = {
                use __cmdx::NoEquality as _;
                <__cmdx::Equality<#ty>>::OF_VALUE
            };
        }
    });
    quote! {
        #[doc(hidden)]
        #returns {}
        #[doc(hidden)]
        #stored {
            const CODEC: __cmdx::Codec = <__Value as __cmdx::SavedValue>::CODEC;
            #is_equal
        }
        #[doc(hidden)]
        #writes {
            fn __write<__S: __cmdx::Serializer>(__value: &__cmdx::Returned, __serializer: __S) -> __cmdx::Result<__S::Ok, __S::Error> {
                <__Value as __cmdx::WrittenValue>::write(__value, __serializer)
            }
        }
    }
}

/// The trait method that calls the user's. After a mistake there is none to call.
fn forward(
    block: &Block<'_>,
    asyncness: Asyncness,
    name: &str,
    signature: Option<&Signature>,
    ready: &TokenStream,
) -> TokenStream {
    let (krate, own) = (&block.site.krate, format_ident!("{name}"));
    let span = signature.map_or_else(Span::call_site, |signature| at(result_span(signature)));
    let path = quote!(Self::#own);
    let mut code = match (signature, name) {
        (None, _) => quote!(#krate::Flow::Ok(())),
        (Some(signature), "work") => {
            let finish = |call| match asyncness {
                Asyncness::Sync => quote_spanned!(span=> __cmdx::deliver(#call, __cx)),
                Asyncness::Async => quote_spanned!(span=> __cmdx::WorkResult::widen(#call)),
            };
            parameters::forward(path, signature, &["__task"], ready, finish)
        }
        (Some(signature), _) => parameters::forward_flow(path, signature, &["__task"]),
    };
    if asyncness == Asyncness::Async {
        if signature.is_none_or(|signature| signature.asyncness.is_none()) {
            code = quote!(async move { #code });
        } else if executes_a_task(block.item.to_token_stream()) {
            code = quote_spanned!(span=> async move { __cmdx::boxed(#code).await });
        }
    }
    hidden_method(block, asyncness, name, span, &code)
}

/// Whether these tokens nest a task without the box of `cx.run_async`. The two stacks together
/// could then pass the compiler's depth limit.
fn executes_a_task(tokens: TokenStream) -> bool {
    let tokens: Vec<_> = tokens.into_iter().collect();
    tokens
        .iter()
        .enumerate()
        .any(|(index, token)| match (token, tokens.get(index + 1)) {
            (TokenTree::Group(group), _) => executes_a_task(group.stream()),
            // A query's `execute` takes an argument.
            (TokenTree::Ident(name), Some(TokenTree::Group(arguments))) if name == "execute" => {
                arguments.stream().is_empty()
            }
            (TokenTree::Ident(name), _) => ["execute_in", "execute_mut", "execute_strict"]
                .iter()
                .any(|known| name == known),
            _ => false,
        })
}

fn hidden_method(
    block: &Block<'_>,
    asyncness: Asyncness,
    name: &str,
    span: Span,
    code: &TokenStream,
) -> TokenStream {
    let (krate, hidden) = (&block.site.krate, format_ident!("__{name}"));
    let result = Ident::new(
        if name == "work" {
            "WorkResult"
        } else {
            "IntoFlow"
        },
        span,
    );
    let output = match asyncness {
        Asyncness::Sync => quote!(#krate::Flow),
        Asyncness::Async => {
            quote_spanned!(span=> impl __cmdx::Future<Output: __cmdx::#result> + __cmdx::Send)
        }
    };
    quote! {
        #[inline]
        fn #hidden(&mut self, __cx: &mut #krate::RunContext) -> #output {
            let __task = self;
            #code
        }
    }
}
