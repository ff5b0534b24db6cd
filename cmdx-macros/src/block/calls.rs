//! Calls of the user's closures and functions.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{ExprClosure, Pat};

use super::Block;
use crate::body::signature::call;
use crate::statement::Reader;
use crate::support::site::at;

impl Block<'_> {
    /// Calls a function of the task that returns `output`.
    pub(super) fn call_reader(
        &self,
        reader: &Reader,
        output: &TokenStream,
        extra: &str,
    ) -> TokenStream {
        let (task, krate) = (self.task_type(), &self.site.krate);
        let extra_type = match extra {
            "__cx" => quote!(#krate::RunContext),
            _ => quote!(__cmdx::DynError),
        };
        let call = match reader {
            Reader::Closure(closure) => {
                let parameters = [("__task", quote!(&#task)), (extra, quote!(&#extra_type))];
                return call_closure(closure, &parameters, output);
            }
            Reader::Path(path) => match self.method(path) {
                Some(signature) => call(path, signature, &["__task", extra]),
                None => {
                    let extra = Ident::new(extra, Span::call_site());
                    quote_spanned! {at(path.span())=>
                        __cmdx::Reads::<#task, #extra_type, _>::read(#path, __task, #extra)
                    }
                }
            },
        };
        quote!(({ let __answer: #output = #call; __answer }))
    }
}

/// Calls a closure with as many of `parameters` as it takes. Going through a `fn` type lets it
/// leave its own types out.
pub fn call_closure(
    closure: &ExprClosure,
    parameters: &[(&str, TokenStream)],
    output: &TokenStream,
) -> TokenStream {
    let taken = closure.inputs.iter().zip(parameters);
    let types = taken.clone().map(|(pattern, (_, ty))| match pattern {
        Pat::Type(typed) => quote::ToTokens::to_token_stream(&typed.ty),
        _ => ty.clone(),
    });
    let arguments = taken.map(|(pattern, (name, _))| Ident::new(name, at(pattern.span())));
    quote_spanned! {at(closure.span())=>
        ({
            let __closure: fn(#(#types),*) -> #output = #closure;
            __closure(#(#arguments),*)
        })
    }
}
