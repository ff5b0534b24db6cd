//! Each entry's code, as an impl on the block's own type of a trait numbered by its step.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, ExprClosure, Pat, ReturnType, Stmt};

use super::gates::call_closure;
use super::methods::{call, call_for_flow, closure_colour, result_span};
use super::objects::{Access, alias};
use super::{Block, Colour, Role};
use crate::attribute::at;
use crate::callable::fuse;
use crate::spelling::ungroup;
use crate::statement::{Entry, Object, Place, Retry, Source, Step, Subject, Table};

/// What one impl asks of the task.
#[derive(Clone)]
pub struct Bounds {
    /// Whether bounds wait until a task keeps the entry, rather than being checked on its line.
    is_lazy: bool,
    /// Whether the impl runs the user's closures or functions, which `requires(…)` is for.
    pub has_user_code: bool,
    clauses: Vec<TokenStream>,
}

impl Bounds {
    /// Requires a trait of an object, and gives the `<Type as Trait>` to call it through.
    pub fn require(&mut self, object: &Access, trait_path: &TokenStream) -> TokenStream {
        let ty = if self.is_lazy {
            &object.bound
        } else {
            &object.ty
        };
        if self.is_lazy {
            // Without the `for`, a bound that names no parameter would have to hold right away.
            self.clauses
                .push(quote_spanned!(at(ty.span())=> for<'__lazy> #ty: #trait_path));
        }
        quote_spanned!(ty.span()=> <#ty as #trait_path>)
    }
}

/// Emits one step.
struct Emitter<'a> {
    block: &'a Block<'a>,
    number: usize,
    step: &'a Step,
    entry: &'a Entry,
    /// The task's type.
    task: TokenStream,
    context: TokenStream,
    flow: TokenStream,
    bounds: Bounds,
    items: TokenStream,
}

impl Block<'_> {
    pub(super) fn entries(&self) -> TokenStream {
        let krate = &self.site.krate;
        let mut all = TokenStream::new();
        for (number, step) in self.steps.iter().enumerate() {
            let Some(entry) = step.entry() else { continue };
            let later = &self.steps[number + 1..];
            let may_be_removed = later
                .iter()
                .any(|other| other.kind == step.kind && other.removes());
            let is_lazy = self.role == Role::Stack || may_be_removed;
            let mut emitter = Emitter {
                block: self,
                number,
                step,
                entry,
                task: self.task_type(),
                context: quote!(#krate::RunContext),
                flow: quote!(#krate::Flow),
                bounds: Bounds {
                    is_lazy,
                    has_user_code: false,
                    clauses: Vec::new(),
                },
                items: TokenStream::new(),
            };
            emitter.emit();
            all.extend(emitter.items);
        }
        all
    }
}

impl Emitter<'_> {
    fn emit(&mut self) {
        if let Subject::Retry(retry) = &self.entry.subject {
            return self.retry(retry);
        }
        self.condition();
        self.bounds.has_user_code = match &self.entry.subject {
            Subject::Object(object) => matches!(object.source, Source::PerRun(_)),
            subject => {
                !matches!(subject, Subject::Deprecation { .. }) && self.step.kind.0 != "telemetry"
            }
        };
        match self.step.kind.table() {
            Table::Layers | Table::Arounds => self.layer(),
            Table::Hooks => self.hook(),
            Table::Policies => self.policy(),
        }
    }

    /// Emits `impl name<N, Task, colour> for Owner { body }`. With `needs_send` the task is async.
    fn implement(
        &mut self,
        name: &str,
        colour: Option<&TokenStream>,
        needs_send: bool,
        bounds: Bounds,
        body: TokenStream,
    ) {
        let (task, number, krate) = (&self.task, self.number, &self.block.site.krate);
        let (mut parameters, mut clauses) = (Vec::new(), bounds.clauses);
        if self.block.role == Role::Stack {
            let requires = self
                .block
                .site
                .arguments
                .requires
                .iter()
                .filter(|_| bounds.has_user_code);
            let requires = requires.flat_map(|requires| &requires.0);
            parameters.push(quote!(TheTask: #krate::Task #(+ #requires)*));
        }
        if colour.is_some_and(|colour| colour.to_string() == ANY_COLOUR) {
            parameters.extend(colour.cloned());
        }
        if needs_send && (self.block.role == Role::Stack || self.block.assumes_send()) {
            clauses.push(quote!(#task: __cmdx::Send));
        }
        let (name, span) = (format_ident!("{name}"), at(self.step.span));
        let trait_path = quote_spanned!(span=> __cmdx::#name<#number, #task, #colour>);
        let head = self.block.head(span, trait_path, &parameters, &clauses);
        self.items.extend(quote!(#[doc(hidden)] #head { #body }));
    }

    fn condition(&mut self) {
        let mut bounds = self.bounds.clone();
        let condition = self.block.condition(
            self.number,
            self.entry,
            "__cx",
            &mut bounds,
            &mut self.items,
        );
        let Some(condition) = condition else { return };
        let (task, context) = (&self.task, &self.context);
        let body = quote! {
            #[inline]
            fn allows(__task: &#task, __cx: &#context) -> __cmdx::bool { #condition }
        };
        self.implement("Condition", None, false, bounds, body);
    }

    fn access(&mut self, noun: &str, object: &Object) -> Access {
        match self.entry.place {
            Place::IfMissing => self.block.neighbour(self.number, object, &mut self.items),
            _ => self
                .block
                .object(&alias(self.number, ""), noun, object, &mut self.items),
        }
    }

    fn colours(&self) -> Vec<Colour> {
        match self.block.role {
            Role::Task(colour) => vec![colour],
            Role::Stack => vec![Colour::Sync, Colour::Async],
        }
    }

    fn layer(&mut self) {
        let names = ["__task", "__cx", "__next"];
        let plain = names.map(|name| Ident::new(name, Span::call_site()).into_token_stream());
        match &self.entry.subject {
            Subject::Object(object) => {
                let (access, task) = (self.access("middleware", object), self.task.clone());
                for colour in self.colours() {
                    let mut bounds = self.bounds.clone();
                    let callee = bounds.require(
                        &access,
                        &match colour {
                            Colour::Sync => quote!(__cmdx::Middleware<#task>),
                            Colour::Async => quote!(__cmdx::AsyncMiddleware<#task>),
                        },
                    );
                    let value = &access.value;
                    // The compiler merges errors that share a span, so the whole call has the type's.
                    let call =
                        quote_spanned!(access.ty.span()=> #callee::call(#value, #(#plain),*));
                    let body = match (colour, &object.source) {
                        (Colour::Async, Source::PerRun(_)) => {
                            quote!({ async move { #call.await } })
                        }
                        _ => quote!({ #call }),
                    };
                    self.enter(colour, bounds, false, &plain, body);
                }
            }
            Subject::Closure(closure) => {
                let patterns: Vec<_> = closure.inputs.iter().map(untyped).collect();
                let (colour, mut body) = (closure_colour(closure), closure_block(closure));
                if let Some(Pat::Ident(next)) = patterns.last() {
                    fuse::block(self.block.site, colour, &next.ident, &mut body);
                }
                let patterns: Vec<_> = patterns.iter().map(ToTokens::to_token_stream).collect();
                self.enter(
                    colour,
                    self.bounds.clone(),
                    colour == Colour::Async,
                    &patterns,
                    body.into_token_stream(),
                );
            }
            Subject::Method(path) => {
                let (colour, call) = match self.block.method(path) {
                    Some(signature) => (
                        Colour::of(signature.asyncness),
                        call(path, signature, &names),
                    ),
                    None => (
                        self.colours()[0],
                        quote_spanned!(at(path.span())=> #path(__task, __cx, __next)),
                    ),
                };
                self.enter(
                    colour,
                    self.bounds.clone(),
                    false,
                    &plain,
                    quote!({ #call }),
                );
            }
            _ => {}
        }
    }

    fn enter(
        &mut self,
        colour: Colour,
        bounds: Bounds,
        is_async_fn: bool,
        patterns: &[TokenStream],
        body: TokenStream,
    ) {
        let (task, context, flow, krate) = (
            &self.task,
            &self.context,
            &self.flow,
            &self.block.site.krate,
        );
        let (name, next) = match colour {
            Colour::Sync => ("Layer", quote!(Next)),
            Colour::Async => ("AsyncLayer", quote!(AsyncNext)),
        };
        let span = at(self.step.span);
        let (keyword, output) = match (colour, is_async_fn) {
            (Colour::Sync, _) => (None, flow.clone()),
            (Colour::Async, true) => (Some(quote_spanned!(span=> async)), flow.clone()),
            (Colour::Async, false) => (
                None,
                quote_spanned!(span=> impl __cmdx::Future<Output = #flow> + __cmdx::Send),
            ),
        };
        let types = [
            quote!(&mut #task),
            quote!(&mut #context),
            quote!(impl #krate::#next<#task>),
        ];
        let method = quote_spanned!(span=> #[inline] #keyword fn enter(#(#patterns: #types),*) -> #output #body);
        self.implement(name, None, colour == Colour::Async, bounds, method);
    }

    fn hook(&mut self) {
        let (task, context) = (self.task.clone(), self.context.clone());
        let parameters = [
            ("__task", quote!(&mut #task)),
            ("__cx", quote!(&mut #context)),
        ];
        let (colour, span, code) = match &self.entry.subject {
            Subject::Object(object) => return self.object_hook(object),
            Subject::Closure(closure) if closure_colour(closure) == Colour::Async => (
                Colour::Async,
                closure.span(),
                inline_async(closure, &parameters),
            ),
            Subject::Closure(closure) => {
                let call = call_closure(closure, &parameters, &quote!(_));
                (
                    Colour::Sync,
                    closure.span(),
                    quote_spanned!(at(closure.span())=> __cmdx::into_flow(#call)),
                )
            }
            Subject::Method(path) => match self.block.method(path) {
                Some(signature) if signature.asyncness.is_some() => (
                    Colour::Async,
                    result_span(signature),
                    call(path, signature, &["__task", "__cx"]),
                ),
                Some(signature) => (
                    Colour::Sync,
                    path.span(),
                    call_for_flow(path, signature, &["__task", "__cx"]),
                ),
                None => {
                    let call = quote_spanned!(at(path.span())=> __cmdx::CallbackFn::<#task, _>::invoke(#path, __task, __cx));
                    (Colour::Sync, path.span(), call)
                }
            },
            _ => return,
        };
        let (marker, body) = match colour {
            Colour::Sync => (any_colour(), self.hook_call(&code)),
            Colour::Async => (
                quote!(__cmdx::Awaiting),
                self.hook_start(at(span), &quote!(true), &code),
            ),
        };
        self.implement(
            "Hook",
            Some(&marker),
            colour == Colour::Async,
            self.bounds.clone(),
            body,
        );
    }

    fn object_hook(&mut self, object: &Object) {
        let (access, task) = (self.access("callback", object), self.task.clone());
        for colour in self.colours() {
            let marker = match colour {
                Colour::Sync => quote!(__cmdx::Blocking),
                Colour::Async => quote!(__cmdx::Awaiting),
            };
            let (mut bounds, value) = (self.bounds.clone(), &access.value);
            let callee = bounds.require(&access, &quote!(__cmdx::Callback<#task, #marker>));
            let mut body = self.hook_call(&quote!(#callee::call(#value, __task, __cx)));
            if colour == Colour::Async {
                let arguments = quote!(#value, __task, __cx);
                let mut start = quote_spanned!(access.ty.span()=> #callee::start(#arguments));
                if let Source::PerRun(_) = object.source {
                    start = quote!(async move { __cmdx::into_flow(#start.await) });
                }
                body.extend(self.hook_start(access.ty.span(), &quote!(#callee::AWAITS), &start));
            }
            self.implement("Hook", Some(&marker), colour == Colour::Async, bounds, body);
        }
    }

    fn hook_call(&self, code: &TokenStream) -> TokenStream {
        let (task, context, flow) = (&self.task, &self.context, &self.flow);
        quote!(#[inline] fn call(__task: &mut #task, __cx: &mut #context) -> #flow { #code })
    }

    fn hook_start(&self, span: Span, awaits: &TokenStream, future: &TokenStream) -> TokenStream {
        let (task, context) = (&self.task, &self.context);
        let parameters = quote!(__task: &mut #task, __cx: &mut #context);
        quote_spanned! {span=>
            const AWAITS: __cmdx::bool = #awaits;

            #[inline]
            fn start(#parameters) -> impl __cmdx::Future<Output: __cmdx::IntoFlow> + __cmdx::Send {
                #future
            }
        }
    }

    fn policy(&mut self) {
        let krate = &self.block.site.krate;
        let notify = |code| quote!(fn notify(__event: &#krate::Event<'_>) { #code; });
        let body = match &self.entry.subject {
            Subject::Deprecation { forbids } => quote!(const FORBIDS: __cmdx::bool = #forbids;),
            Subject::Closure(closure) => notify(call_closure(
                closure,
                &[("__event", quote!(&#krate::Event<'_>))],
                &quote!(()),
            )),
            Subject::Method(path) => notify(quote_spanned!(at(path.span())=> #path(__event))),
            Subject::Object(object) => {
                let value = self.access("subscriber", object).value;
                notify(quote!(#krate::Subscriber::on_event(#value, __event)))
            }
            Subject::Retry(_) => return,
        };
        self.implement("Policy", None, false, self.bounds.clone(), body);
    }

    fn retry(&mut self, retry: &Retry) {
        let mut bounds = self.bounds.clone();
        let gates = self.block.condition(
            self.number,
            self.entry,
            "__error",
            &mut bounds,
            &mut self.items,
        );
        let finds = retry
            .on
            .iter()
            .map(|ty| quote_spanned!(at(ty.span())=> __cause.find::<#ty>().is_some()));
        let matches = (!retry.on.is_empty()).then(|| quote!((#(#finds)||*)));
        let conditions = matches.into_iter().chain(gates);
        let settings = retry.settings.iter().map(|(name, value)| {
            let name = format_ident!("{name}", span = at(value.span()));
            quote!(.#name(#value))
        });
        let (task, context) = (&self.task, &self.context);
        let body = quote! {
            fn retry(__task: &#task, __cx: &#context, __cause: &__cmdx::Cause) -> __cmdx::Option<__cmdx::Retry> {
                let __error: &__cmdx::DynError = &**__cause;
                (true #(&& #conditions)*).then(|| __cmdx::Retry::DEFAULT #(#settings)*)
            }
        };
        self.implement("Policy", None, false, bounds, body);
    }
}

const ANY_COLOUR: &str = "__Colour";

fn any_colour() -> TokenStream {
    Ident::new(ANY_COLOUR, Span::call_site()).into_token_stream()
}

fn untyped(pattern: &Pat) -> Pat {
    match pattern {
        Pat::Type(typed) => (*typed.pat).clone(),
        other => other.clone(),
    }
}

/// A closure's body, to become a function's. A closure cannot be generic over `next`, and the
/// future of an async one cannot be required to be `Send`.
fn closure_block(closure: &ExprClosure) -> syn::Block {
    match ungroup(&closure.body) {
        Expr::Async(body) => body.block.clone(),
        Expr::Block(body) if body.label.is_none() && body.attrs.is_empty() => body.block.clone(),
        other => syn::Block {
            brace_token: syn::token::Brace::default(),
            stmts: vec![Stmt::Expr(other.clone(), None)],
        },
    }
}

fn inline_async(closure: &ExprClosure, parameters: &[(&str, TokenStream)]) -> TokenStream {
    let patterns = closure.inputs.iter().take(parameters.len());
    let names = parameters
        .iter()
        .map(|(name, _)| Ident::new(name, Span::call_site()));
    let bindings = patterns
        .zip(names)
        .map(|(pattern, name)| quote!(let #pattern = #name;));
    let statements = closure_block(closure).stmts;
    let body = match &closure.output {
        ReturnType::Type(_, ty) => quote!(let __result: #ty = { #(#statements)* }; __result),
        ReturnType::Default => quote!(#(#statements)*),
    };
    quote_spanned!(at(closure.span())=> async move { #(#bindings)* #body })
}
