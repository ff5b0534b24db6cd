//! Makes the usual async layer cheaper: one whose only use of `next` is `next.run(task, cx).await`.
//!
//! `AsyncNext::run` is an `async fn` only to get `cx` back for the guard, so its parts are written in
//! its place, which saves a future. Any other body is left alone, and behaves the same.

use proc_macro2::{Ident, TokenStream, TokenTree};
use quote::{ToTokens, quote_spanned};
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

/// Rewrites a function's body, if it is a layer, and says whether it has.
pub fn function(site: &Site, signature: &Signature, body: &mut Block) -> bool {
    let next = last_parameter(signature).filter(|_| takes_next(signature));
    next.is_some_and(|next| block(site, Asyncness::of(signature.asyncness), next, body))
}

/// Rewrites the body of a layer whose handle is called `next`, and says whether it has.
pub fn block(site: &Site, asyncness: Asyncness, next: &Ident, body: &mut Block) -> bool {
    let mut fuse = Fuse {
        site,
        next,
        is_in_closure: false,
        is_done: false,
    };
    if asyncness == Asyncness::Async && mentions(&*body, &[next.to_string()]).len() == 1 {
        fuse.visit_block_mut(body);
    }
    fuse.is_done
}

struct Fuse<'a> {
    site: &'a Site,
    next: &'a Ident,
    is_in_closure: bool,
    is_done: bool,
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
            self.is_done = true;
            // The call has the user's span throughout, so that the compiler shows its `.await` on that line.
            let (span, next) = (call.method.span(), &call.receiver);
            let krate = self
                .site
                .krate
                .to_token_stream()
                .into_iter()
                .map(|mut token| {
                    token.set_span(span);
                    token
                });
            let run = quote_spanned!(span=> #(#krate)*::__private::run_next!(#next, #task, #cx));
            *expr = parse_quote_spanned!(at(span)=> (#run));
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
