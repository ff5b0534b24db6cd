//! A plain callback.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ExprClosure, ReturnType};

use crate::block::calls::call_closure;
use crate::body::parameters::forward_flow;
use crate::body::signature::result_span;
use crate::statement::{Object, Source, Subject};
use crate::support::asyncness::{Asyncness, closure_asyncness};
use crate::support::site::at;

use super::{ANY_ASYNCNESS, Emitter, closure_block};

impl Emitter<'_> {
    pub(super) fn callback(&mut self) {
        let (task, context) = (self.task.clone(), self.context.clone());
        let parameters = [
            ("__task", quote!(&mut #task)),
            ("__cx", quote!(&mut #context)),
        ];
        let (asyncness, span, code) = match &self.entry.subject {
            Subject::Object(object) => return self.object_callback(object),
            Subject::Closure(closure) if closure_asyncness(closure) == Asyncness::Async => (
                Asyncness::Async,
                closure.span(),
                inline_async(closure, &parameters),
            ),
            Subject::Closure(closure) => {
                let call = call_closure(closure, &parameters, &quote!(_));
                (
                    Asyncness::Sync,
                    closure.span(),
                    quote_spanned!(at(closure.span())=> __cmdx::into_flow(#call)),
                )
            }
            Subject::Method(path) => match self.block.method(path) {
                Some(signature) => (
                    Asyncness::of(signature.asyncness),
                    result_span(signature),
                    forward_flow(path, signature, &["__task"]),
                ),
                None => {
                    let call = quote_spanned!(at(path.span())=> __cmdx::CallbackFn::<#task, _>::invoke(#path, __task, __cx));
                    (Asyncness::Sync, path.span(), call)
                }
            },
            _ => return,
        };
        let (marker, body) = match asyncness {
            Asyncness::Sync => (any_asyncness(), self.callback_call(&code)),
            Asyncness::Async => (
                quote!(__cmdx::Awaiting),
                self.callback_start(at(span), &quote!(true), &code),
            ),
        };
        self.implement(
            "CallbackEntry",
            Some(&marker),
            asyncness == Asyncness::Async,
            self.bounds.clone(),
            body,
        );
    }

    fn object_callback(&mut self, object: &Object) {
        let (access, task) = (self.access("callback", object), self.task.clone());
        for asyncness in self.forms() {
            let marker = match asyncness {
                Asyncness::Sync => quote!(__cmdx::Blocking),
                Asyncness::Async => quote!(__cmdx::Awaiting),
            };
            let (mut bounds, value) = (self.bounds.clone(), &access.value);
            let callee = bounds.require(&access, &quote!(__cmdx::Callback<#task, #marker>));
            let mut body = self.callback_call(&quote!(#callee::call(#value, __task, __cx)));
            if asyncness == Asyncness::Async {
                let arguments = quote!(#value, __task, __cx);
                let mut start = quote_spanned!(access.ty.span()=> #callee::start(#arguments));
                if let Source::PerRun { .. } = object.source {
                    start = quote!(async move { __cmdx::into_flow(#start.await) });
                }
                body.extend(self.callback_start(
                    access.ty.span(),
                    &quote!(#callee::AWAITS),
                    &start,
                ));
            }
            self.implement(
                "CallbackEntry",
                Some(&marker),
                asyncness == Asyncness::Async,
                bounds,
                body,
            );
        }
    }

    fn callback_call(&self, code: &TokenStream) -> TokenStream {
        let (task, context, flow) = (&self.task, &self.context, &self.flow);
        quote!(#[inline] fn call(__task: &mut #task, __cx: &mut #context) -> #flow { #code })
    }

    fn callback_start(
        &self,
        span: Span,
        awaits: &TokenStream,
        future: &TokenStream,
    ) -> TokenStream {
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
}

fn any_asyncness() -> TokenStream {
    Ident::new(ANY_ASYNCNESS, Span::call_site()).into_token_stream()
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
