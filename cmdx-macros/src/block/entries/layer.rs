//! A middleware or an around callback.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::Pat;
use syn::spanned::Spanned;

use crate::body::fuse;
use crate::body::signature::call;
use crate::statement::{Source, Subject};
use crate::support::asyncness::{Colour, closure_colour};
use crate::support::site::at;

use super::{Bounds, Emitter, closure_block};

impl Emitter<'_> {
    pub(super) fn layer(&mut self) {
        let names = ["__task", "__cx", "__next"];
        let plain = names.map(|name| Ident::new(name, Span::call_site()).into_token_stream());
        match &self.entry.subject {
            Subject::Object(object) => {
                let (access, task) = (self.access("middleware", object), self.task.clone());
                for colour in self.colours() {
                    let mut bounds = self.bounds.clone();
                    let (name, middleware) = match colour {
                        Colour::Sync => ("Layer", quote!(__cmdx::Middleware<#task>)),
                        Colour::Async => ("AsyncLayer", quote!(__cmdx::AsyncMiddleware<#task>)),
                    };
                    let (callee, value) = (bounds.require(&access, &middleware), &access.value);
                    if !matches!(object.source, Source::PerRun(_)) {
                        let output = quote_spanned!(access.ty.span()=> &'static (impl #middleware + 'static));
                        let method = quote!(#[inline] fn shared() -> #output { #value });
                        self.implement(name, None, colour == Colour::Async, bounds, method);
                        continue;
                    }
                    // The compiler merges errors that share a span, so the whole call has the type's.
                    let call =
                        quote_spanned!(access.ty.span()=> #callee::call(#value, #(#plain),*));
                    let body = match colour {
                        Colour::Async => quote!({ async move { #call.await } }),
                        Colour::Sync => quote!({ #call }),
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
        let span = at(self.change.span);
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
}

fn untyped(pattern: &Pat) -> Pat {
    match pattern {
        Pat::Type(typed) => (*typed.pat).clone(),
        other => other.clone(),
    }
}
