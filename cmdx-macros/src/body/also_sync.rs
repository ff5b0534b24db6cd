//! `#[middleware(also_sync)]`: derives `call` from `call_async`.

use proc_macro2::{Group, Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{ImplItem, ItemImpl, TypeParamBound, parse_quote};

use super::fuse::last_parameter;
use super::signature::find;
use super::statics;
use crate::support::lints::lint_levels;
use crate::support::mistakes::Mistakes;
use crate::support::site::Site;

/// Adds the sync twin of the impl's `call_async`. It gives the items that it took out of the body, which
/// both forms are to share.
pub fn add_twin(item: &mut ItemImpl, site: &Site, mistakes: &mut Mistakes) -> TokenStream {
    let has_call = find(item, "call").is_some();
    let original = item.items.iter_mut().find_map(|member| match member {
        ImplItem::Fn(method) if method.sig.ident == "call_async" => Some(method),
        _ => None,
    });
    let Some(original) = original.filter(|_| !has_call) else {
        let message = "`also_sync` derives the sync form from an async one; remove it, or keep only the async form";
        mistakes.add(
            Ident::new("also_sync", site.arguments.also_sync.span()),
            message,
        );
        return TokenStream::new();
    };
    let lints = TokenStream::from_iter(lint_levels(&original.attrs));
    let shared = statics::take(&original.sig, &mut original.block, mistakes);
    let mut twin = original.clone();
    twin.sig.asyncness = None;
    twin.sig.ident = Ident::new("call", twin.sig.ident.span());
    Blocking { site }.visit_signature_mut(&mut twin.sig);
    let before = mistakes.count();
    let body = strip_awaits(
        twin.block.to_token_stream(),
        last_parameter(&original.sig),
        mistakes,
    );
    if let Some(block) = mistakes
        .keep(syn::parse2(body))
        .filter(|_| mistakes.count() == before)
    {
        twin.block = block;
        item.items.push(ImplItem::Fn(twin));
    }
    shared.iter().map(|item| quote!(#lints #item)).collect()
}

/// Turns `AsyncNext` into `Next`, and drops `Send`, which only the future needed.
struct Blocking<'a> {
    site: &'a Site,
}

impl VisitMut for Blocking<'_> {
    fn visit_type_param_bound_mut(&mut self, bound: &mut TypeParamBound) {
        visit_mut::visit_type_param_bound_mut(self, bound);
        let TypeParamBound::Trait(bound) = bound else {
            return;
        };
        let Some(last) = bound.path.segments.last() else {
            return;
        };
        let (krate, arguments) = (&self.site.krate, &last.arguments);
        if last.ident == "AsyncNext" {
            bound.path = parse_quote!(#krate::Next #arguments);
        } else if last.ident == "Send" {
            bound.path = parse_quote!(#krate::__private::Anything);
        }
    }

    fn visit_type_trait_object_mut(&mut self, _: &mut syn::TypeTraitObject) {}
}

/// Works on tokens, so that it reaches into macro calls.
fn strip_awaits(tokens: TokenStream, next: Option<&Ident>, mistakes: &mut Mistakes) -> TokenStream {
    let is = |token: &TokenTree, text: &str| {
        !matches!(token, TokenTree::Group(_)) && token.to_string() == text
    };
    let mut output: Vec<TokenTree> = Vec::new();
    for token in tokens {
        match (&token, &output[..]) {
            // An async block has awaits of its own.
            (TokenTree::Group(_), [.., keyword]) if is(keyword, "async") => output.push(token),
            (TokenTree::Group(_), [.., keyword, capture])
                if is(keyword, "async") && is(capture, "move") =>
            {
                output.push(token);
            }
            (TokenTree::Group(group), _) => {
                let mut stripped = Group::new(
                    group.delimiter(),
                    strip_awaits(group.stream(), next, mistakes),
                );
                stripped.set_span(group.span());
                output.push(stripped.into());
            }
            (
                _,
                [
                    ..,
                    TokenTree::Ident(receiver),
                    dot,
                    _,
                    TokenTree::Group(_),
                    _,
                ],
            ) if is(&token, "await") && Some(receiver) == next && is(dot, ".") => {
                output.pop();
            }
            _ if is(&token, "await") => {
                let message = "with `also_sync`, only calls on `next` can be awaited; remove `also_sync`, or \
                               write `call` and `call_async` in one `#[middleware]` impl";
                mistakes.add(&token, message);
                output.push(token);
            }
            _ => output.push(token),
        }
    }
    quote!(#(#output)*)
}
