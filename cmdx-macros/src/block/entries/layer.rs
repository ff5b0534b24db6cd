//! A middleware or an around callback.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Pat;
use syn::spanned::Spanned;

use crate::body::fuse;
use crate::body::signature::call;
use crate::statement::{Source, Subject};
use crate::support::asyncness::{Asyncness, closure_asyncness};
use crate::support::site::at;

use super::{Bounds, Emitter, closure_block};

impl Emitter<'_> {
    pub(super) fn layer(&mut self) {
        let names = ["__task", "__cx", "__next"];
        let plain = names.map(|name| Ident::new(name, Span::call_site()).into_token_stream());
        match &self.entry.subject {
            Subject::Object(object) => {
                let (access, task) = (self.access("middleware", object), self.task.clone());
                for asyncness in self.forms() {
                    let mut bounds = self.bounds.clone();
                    let (name, middleware) = match asyncness {
                        Asyncness::Sync => ("Layer", quote!(__cmdx::Middleware<#task>)),
                        Asyncness::Async => ("AsyncLayer", quote!(__cmdx::AsyncMiddleware<#task>)),
                    };
                    let (callee, value) = (bounds.require(&access, &middleware), &access.value);
                    if !matches!(object.source, Source::PerRun { .. }) {
                        let output = quote_spanned!(access.ty.span()=> &'static (impl #middleware + 'static));
                        let method = quote!(#[inline] fn shared() -> #output { #value });
                        self.implement(name, None, asyncness == Asyncness::Async, bounds, method);
                        continue;
                    }
                    // The compiler merges errors that share a span, so the whole call has the type's.
                    let call =
                        quote_spanned!(access.ty.span()=> #callee::call(#value, #(#plain),*));
                    let body = match asyncness {
                        Asyncness::Async => quote!({ async move { #call.await } }),
                        Asyncness::Sync => quote!({ #call }),
                    };
                    self.enter(asyncness, bounds, false, &plain, body);
                }
            }
            Subject::Closure(closure) => {
                let patterns: Vec<_> = closure.inputs.iter().map(untyped).collect();
                let (asyncness, mut body) = (closure_asyncness(closure), closure_block(closure));
                if let Some(Pat::Ident(next)) = patterns.last() {
                    fuse::block(self.block.site, asyncness, &next.ident, &mut body);
                }
                let patterns: Vec<_> = patterns.iter().map(ToTokens::to_token_stream).collect();
                self.enter(
                    asyncness,
                    self.bounds.clone(),
                    asyncness == Asyncness::Async,
                    &patterns,
                    body.into_token_stream(),
                );
            }
            Subject::Method(path) => {
                let (asyncness, call) = match self.block.method(path) {
                    Some(signature) => (
                        Asyncness::of(signature.asyncness),
                        call(path, signature, &names),
                    ),
                    None => (
                        self.forms()[0],
                        quote_spanned!(at(path.span())=> #path(__task, __cx, __next)),
                    ),
                };
                self.enter(
                    asyncness,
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
        asyncness: Asyncness,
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
        let (name, next) = match asyncness {
            Asyncness::Sync => ("Layer", quote!(Next)),
            Asyncness::Async => ("AsyncLayer", quote!(AsyncNext)),
        };
        let span = at(self.change.span);
        let (keyword, output) = match (asyncness, is_async_fn) {
            (Asyncness::Sync, _) => (None, flow.clone()),
            (Asyncness::Async, true) => (Some(quote_spanned!(span=> async)), flow.clone()),
            (Asyncness::Async, false) => (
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
        self.implement(name, None, asyncness == Asyncness::Async, bounds, method);
    }
}

fn untyped(pattern: &Pat) -> Pat {
    match pattern {
        Pat::Type(typed) => (*typed.pat).clone(),
        other => other.clone(),
    }
}
