//! Makes the usual async layer cheaper: one whose only use of `next` is `next.run(task, cx).await`.
//!
//! `AsyncNext::run` is an `async fn` only to get `cx` back for the guard, so its parts are written in
//! its place, which saves a future. Any other body is left alone, and behaves the same.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::ToTokens;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, FnArg, Pat, Signature, parse_quote_spanned};

use crate::support::asyncness::Asyncness;
use crate::support::site::{Site, at};
use crate::support::spelling::mentions;

/// Whether the identifier appears anywhere in the tokens.
pub fn has_ident(tokens: TokenStream, name: &str) -> bool {
    tokens.into_iter().any(|token| match token {
        TokenTree::Ident(ident) => ident == name,
        TokenTree::Group(group) => has_ident(group.stream(), name),
        _ => false,
    })
}

/// The name of a function's last parameter, which is `next` in a layer.
pub fn last_parameter(signature: &Signature) -> Option<&Ident> {
    match signature.inputs.last()? {
        FnArg::Typed(typed) if let Pat::Ident(pattern) = &*typed.pat => Some(&pattern.ident),
        _ => None,
    }
}

/// Whether a function is a layer.
pub fn takes_next(signature: &Signature) -> bool {
    let handle = if signature.asyncness.is_some() {
        "AsyncNext"
    } else {
        "Next"
    };
    has_ident(signature.to_token_stream(), handle)
}

/// Rewrites a function's body, if it is a layer.
pub fn function(site: &Site, signature: &Signature, body: &mut Block) {
    if let Some(next) = last_parameter(signature).filter(|_| takes_next(signature)) {
        block(site, Asyncness::of(signature.asyncness), next, body);
    }
}

/// Rewrites the body of a layer whose handle is called `next`.
pub fn block(site: &Site, asyncness: Asyncness, next: &Ident, body: &mut Block) {
    if asyncness == Asyncness::Async && mentions(&*body, &[next.to_string()]).len() == 1 {
        Fuse {
            site,
            next,
            is_in_closure: false,
        }
        .visit_block_mut(body);
    }
}

struct Fuse<'a> {
    site: &'a Site,
    next: &'a Ident,
    is_in_closure: bool,
}

impl VisitMut for Fuse<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        if let Expr::Await(awaited) = expr
            && let Expr::MethodCall(call) = &mut *awaited.base
            && call.method == "run"
            && variable(&call.receiver) == Some(self.next)
            && let [Some(task), Some(cx)] = call.args.iter().map(variable).collect::<Vec<_>>()[..]
        {
            if self.is_in_closure {
                // The closure may be called again, and each call must then discard the last.
                call.method = Ident::new("attempt", call.method.span());
                return;
            }
            let (krate, next) = (&self.site.krate, &call.receiver);
            *expr = parse_quote_spanned!(at(call.method.span())=> (#krate::__private::run_next!(#next, #task, #cx)));
        } else {
            visit_mut::visit_expr_mut(self, expr);
        }
    }

    fn visit_expr_closure_mut(&mut self, closure: &mut syn::ExprClosure) {
        let was_in_closure = std::mem::replace(&mut self.is_in_closure, true);
        visit_mut::visit_expr_closure_mut(self, closure);
        self.is_in_closure = was_in_closure;
    }

    /// `next` moved twice by a loop is the compiler's to explain, in the user's own words.
    fn visit_expr_loop_mut(&mut self, _: &mut syn::ExprLoop) {}

    fn visit_expr_while_mut(&mut self, _: &mut syn::ExprWhile) {}

    fn visit_expr_for_loop_mut(&mut self, _: &mut syn::ExprForLoop) {}
}

/// The name, if the expression is a lone one.
pub fn variable(expr: &Expr) -> Option<&Ident> {
    match expr {
        Expr::Path(path) => path.path.get_ident(),
        _ => None,
    }
}
