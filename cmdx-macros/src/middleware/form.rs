//! One `call` or `call_async`: its signature's checks, and the trait impl that forwards to it.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::{FnArg, GenericParam, Generics, ItemImpl, ReturnType, Signature, Type, parse_quote};

use crate::body::parameters::{forward_flow, misfit};
use crate::body::signature::{call, mutability, result_span};
use crate::support::asyncness::Asyncness;
use crate::support::mistakes::Mistakes;
use crate::support::site::{Macro, Site, at};
use crate::support::spelling::{mentions, parameter_names, type_name, ungroup_type};

/// A well-formed `call` or `call_async`.
pub struct Form {
    which: Macro,
    signature: Signature,
    has_self: bool,
    /// Whether its only use of `next` is one `run`.
    is_fused: bool,
    /// The task's type.
    task: Type,
    /// The function's generics that describe the task, which move to the trait impl.
    generics: Generics,
}

/// The signature to show in a message.
pub fn usage(which: Macro, asyncness: Asyncness, has_self: bool) -> String {
    let (name, receiver) = match (has_self, asyncness) {
        (false, _) => ("name", ""),
        (true, Asyncness::Sync) => ("call", "&self, "),
        (true, Asyncness::Async) => ("call_async", "&self, "),
    };
    let (keyword, send, next) = match asyncness {
        Asyncness::Sync => ("", "", "Next"),
        Asyncness::Async => ("async ", " + Send", "AsyncNext"),
    };
    let next = if which == Macro::Middleware {
        format!(", next: impl {next}<T>")
    } else {
        String::new()
    };
    format!(
        "{keyword}fn {name}<T: Task{send}>({receiver}task: &mut T, cx: &mut RunContext{next}) -> Flow"
    )
}

impl Form {
    /// Checks a signature.
    pub fn read(
        which: Macro,
        signature: &Signature,
        has_self: bool,
        is_fused: bool,
        mistakes: &mut Mistakes,
    ) -> Option<Self> {
        if let Some((tokens, problem)) = problem(which, signature, has_self) {
            let usage = usage(which, Asyncness::of(signature.asyncness), has_self);
            return mistakes.refuse(tokens, format!("{problem}; write `{usage}`"));
        }
        let types: Vec<_> = parameter_types(signature).collect();
        let next = types
            .get(2)
            .filter(|_| which == Macro::Middleware)
            .map(|next| type_name(next));
        let (task, generics) = describe_task(signature, types.first().copied(), next);
        Some(Self {
            which,
            signature: signature.clone(),
            has_self,
            is_fused,
            task,
            generics,
        })
    }

    /// Emits the trait impl. `is_alone` says that the user wrote only the sync or only the async
    /// form.
    pub fn implement(&self, site: &Site, item: &ItemImpl, is_alone: bool) -> TokenStream {
        let Self {
            signature, task, ..
        } = self;
        let (krate, name, ty) = (&site.krate, &signature.ident, &item.self_ty);
        let arguments = &["__self", "__task", "__cx", "__next"][usize::from(!self.has_self)..];
        let span = at(result_span(signature));
        let forward = match self.which {
            Macro::Middleware => call(quote!(Self::#name), signature, arguments),
            _ => forward_flow(
                quote!(Self::#name),
                signature,
                &arguments[..arguments.len() - 2],
            ),
        };
        let mut generics = item.generics.clone();
        generics.params.extend(self.generics.params.clone());
        let own = self
            .generics
            .where_clause
            .iter()
            .flat_map(|clause| clause.predicates.clone());
        generics.make_where_clause().predicates.extend(own);
        let common = quote!(&self, __task: &mut #task, __cx: &mut #krate::RunContext);
        let (trait_path, head, body) = match (self.which, Asyncness::of(signature.asyncness)) {
            (Macro::Middleware, Asyncness::Sync) => (
                quote!(Middleware<#task>),
                quote!(#[inline] fn call(#common, __next: impl #krate::Next<#task>) -> #krate::Flow),
                forward,
            ),
            (Macro::Middleware, Asyncness::Async) => {
                let future = quote_spanned!(span=> impl __cmdx::Future<Output = #krate::Flow> + __cmdx::Send);
                let head = quote!(#[inline] fn call(#common, __next: impl #krate::AsyncNext<#task>) -> #future);
                let fresh = self
                    .is_fused
                    .then(|| quote!(let __next = __cmdx::Fresh(__next);));
                (
                    quote!(AsyncMiddleware<#task>),
                    head,
                    quote!(#fresh #forward),
                )
            }
            (_, Asyncness::Sync) => {
                let mut asyncness = quote!(__cmdx::Blocking);
                if is_alone {
                    generics.params.push(parse_quote!(__Asyncness));
                    asyncness = quote!(__Asyncness);
                }
                (
                    quote!(Callback<#task, #asyncness>),
                    quote!(#[inline] fn call(#common) -> #krate::Flow),
                    forward,
                )
            }
            (_, Asyncness::Async) => {
                let future = quote_spanned!(span=> impl __cmdx::Future<Output: __cmdx::IntoFlow> + __cmdx::Send);
                let head = quote!(const AWAITS: __cmdx::bool = true; #[inline] fn start(#common) -> #future);
                (quote!(Callback<#task, __cmdx::Awaiting>), head, forward)
            }
        };
        let (parameters, _, clause) = generics.split_for_impl();
        let open =
            quote_spanned!(at(name.span())=> impl #parameters __cmdx::#trait_path for #ty #clause);
        let receiver = self.has_self.then(|| quote!(let __self = self;));
        quote!(#[doc(hidden)] #open { #head { #receiver #body } })
    }
}

/// The type of the task that `parameter` borrows, and the function's generics that describe it,
/// which leave out the type called `next`.
pub fn describe_task(
    signature: &Signature,
    parameter: Option<&Type>,
    next: Option<String>,
) -> (Type, Generics) {
    let mut generics = signature.generics.clone();
    let task = match parameter {
        Some(Type::Reference(task)) => ungroup_type(&task.elem).clone(),
        _ => parse_quote!(impl ::core::marker::Sized),
    };
    let task = match task {
        Type::ImplTrait(syn::TypeImplTrait { bounds, .. }) => {
            generics.params.push(parse_quote!(TheTask: #bounds));
            parse_quote!(TheTask)
        }
        named => named,
    };
    let lifetimes = generics.lifetimes().map(|param| param.lifetime.to_string());
    let unrelated = lifetimes.filter(|name| mentions(&task, std::slice::from_ref(name)).is_empty());
    let dropped: Vec<_> = unrelated.chain(next).collect();
    let names = parameter_names(&generics);
    let dropped: Vec<_> = dropped
        .into_iter()
        .filter(|name| names.contains(name))
        .collect();
    let keeps = |param: &GenericParam| match param {
        GenericParam::Lifetime(param) => !dropped.contains(&param.lifetime.to_string()),
        GenericParam::Type(param) => !dropped.contains(&param.ident.to_string()),
        GenericParam::Const(_) => true,
    };
    generics.params = generics.params.into_iter().filter(keeps).collect();
    if let Some(clause) = &mut generics.where_clause {
        let predicates = std::mem::take(&mut clause.predicates).into_iter();
        clause.predicates = predicates
            .filter(|bound| mentions(bound, &dropped).is_empty())
            .collect();
    }
    (task, generics)
}

/// Impls for any task, so that registering a broken middleware or callback adds no error.
pub fn stand_in(which: Macro, site: &Site, item: &ItemImpl) -> TokenStream {
    let (krate, ty) = (&site.krate, &item.self_ty);
    let (own, clause) = (item.generics.params.iter(), &item.generics.where_clause);
    let own = quote!(#(#own,)*);
    if which == Macro::Callback {
        return quote!(impl<#own __T, __Asyncness> __cmdx::Callback<__T, __Asyncness> for #ty #clause {});
    }
    let common = quote!(&self, _: &mut __T, _: &mut #krate::RunContext);
    quote! {
        impl<#own __T> __cmdx::Middleware<__T> for #ty #clause {
            fn call(#common, _: impl #krate::Next<__T>) -> #krate::Flow { __cmdx::Ok(()) }
        }
        impl<#own __T: __cmdx::Send> __cmdx::AsyncMiddleware<__T> for #ty #clause {
            fn call(#common, _: impl #krate::AsyncNext<__T>) -> impl __cmdx::Future<Output = #krate::Flow> + __cmdx::Send {
                __cmdx::ready(__cmdx::Ok(()))
            }
        }
    }
}

/// The types of the parameters after `self`.
pub fn parameter_types(signature: &Signature) -> impl Iterator<Item = &Type> {
    signature.inputs.iter().filter_map(|input| match input {
        FnArg::Typed(typed) => Some(ungroup_type(&typed.ty)),
        FnArg::Receiver(_) => None,
    })
}

fn problem(
    which: Macro,
    signature: &Signature,
    has_self: bool,
) -> Option<(TokenStream, &'static str)> {
    let blame = |tokens: &dyn ToTokens, problem| Some((tokens.to_token_stream(), problem));
    let (name, is_async) = (&signature.ident, signature.asyncness.is_some());
    if is_async != (name == "call_async") {
        return blame(
            name,
            "`call` is the sync form, and `call_async` the async one",
        );
    }
    match (signature.inputs.first(), has_self) {
        (Some(receiver @ FnArg::Receiver(_)), true) if mutability(receiver) != Some(false) => {
            return blame(
                receiver,
                "runs share one instance, so this takes `&self`: keep state in an atomic or a `Mutex`",
            );
        }
        (Some(FnArg::Receiver(_)), true) => {}
        (Some(receiver @ FnArg::Receiver(_)), false) => {
            return blame(
                receiver,
                "the attribute goes on the whole impl, not on its method",
            );
        }
        (_, true) => return blame(name, "this needs `&self`"),
        (_, false) => {}
    }
    let inputs: Vec<_> = signature
        .inputs
        .iter()
        .skip(usize::from(has_self))
        .collect();
    if which == Macro::Callback {
        if let Some(task) = inputs.first().filter(|task| mutability(task).is_none()) {
            return blame(task, "a callback only borrows the task");
        }
        return misfit(signature, usize::from(has_self) + 1)
            .and_then(|(ty, problem)| blame(ty, problem));
    }
    let [task, cx, next] = inputs[..] else {
        return blame(name, "a middleware takes the task, the context and `next`");
    };
    if let Some(input) = [task, cx]
        .into_iter()
        .find(|input| mutability(input) != Some(true))
    {
        return blame(input, "`next.run` needs this as `&mut`");
    }
    let says = |word| crate::body::fuse::has_ident(next.to_token_stream(), word);
    if is_async && says("Next") {
        return blame(next, "an async middleware takes `AsyncNext`");
    }
    if !is_async && says("AsyncNext") {
        return blame(next, "`AsyncNext` needs an `async fn`");
    }
    matches!(signature.output, ReturnType::Default)
        .then(|| (name.to_token_stream(), "a middleware returns `Flow`"))
}
