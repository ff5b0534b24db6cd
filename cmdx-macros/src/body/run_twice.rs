//! Catches a second use of `next` after `next.run`. The compiler would too, but it suggests `Copy`.

use proc_macro2::Ident;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, ExprAsync, ExprBlock, ExprClosure, Pat, PatIdent, Signature};

use super::fuse::{last_parameter, variable};
use crate::support::mistakes::Mistakes;

/// Reports the mistake where it is certain, and makes the first call an `attempt`, which compiles.
pub fn check(signature: &Signature, body: &mut Block, mistakes: &mut Mistakes) {
    if let Some(next) = last_parameter(signature) {
        check_uses(next, mistakes, |uses| uses.visit_block_mut(body));
    }
}

/// [`check`], for a closure.
pub fn check_closure(closure: &mut ExprClosure, mistakes: &mut Mistakes) {
    let next = match closure.inputs.last() {
        Some(Pat::Type(typed)) => Some(&*typed.pat),
        last => last,
    };
    if let Some(Pat::Ident(next)) = next {
        check_uses(&next.ident, mistakes, |uses| match &mut *closure.body {
            Expr::Async(ExprAsync { block, .. }) | Expr::Block(ExprBlock { block, .. }) => {
                uses.visit_block_mut(block)
            }
            body => uses.visit_expr_mut(body),
        });
    }
}

fn check_uses(next: &Ident, mistakes: &mut Mistakes, mut visit: impl FnMut(&mut Uses<'_>)) {
    let mut uses = Uses {
        next,
        calls: Vec::new(),
        is_certain: true,
        is_unclear: false,
        repairs: false,
    };
    visit(&mut uses);
    let first = uses
        .calls
        .iter()
        .position(|(method, is_certain)| *is_certain && method == "run");
    if let Some((again, _)) = first.and_then(|first| uses.calls.get(first + 1))
        && !uses.is_unclear
    {
        let message = format!(
            "`{next}.run` has already used up `{next}`; to run the rest more than once, make the \
             earlier call `{next}.attempt(task, cx)`"
        );
        mistakes.add(again, message);
        uses.repairs = true;
        visit(&mut uses);
    }
}

struct Uses<'a> {
    next: &'a Ident,
    /// Each method called on `next`, with whether every path through the body calls it.
    calls: Vec<(Ident, bool)>,
    is_certain: bool,
    is_unclear: bool,
    repairs: bool,
}

impl VisitMut for Uses<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        let was_certain = self.is_certain;
        self.is_certain &= matches!(expr, Expr::MethodCall(_) | Expr::Try(_) | Expr::Await(_));
        visit_mut::visit_expr_mut(self, expr);
        self.is_certain = was_certain;
        if let Expr::MethodCall(call) = expr
            && variable(&call.receiver) == Some(self.next)
        {
            self.calls.push((call.method.clone(), was_certain));
            if self.repairs && call.method == "run" {
                call.method = Ident::new("attempt", call.method.span());
            }
        }
    }

    /// Two statements under opposite `#[cfg]`s are not two calls.
    fn visit_attribute_mut(&mut self, _: &mut syn::Attribute) {
        self.is_unclear = true;
    }

    fn visit_local_mut(&mut self, local: &mut syn::Local) {
        let was_certain = self.is_certain;
        self.is_certain &= local
            .init
            .as_ref()
            .is_some_and(|init| init.diverge.is_none());
        visit_mut::visit_local_mut(self, local);
        self.is_certain = was_certain;
    }

    fn visit_pat_ident_mut(&mut self, pattern: &mut PatIdent) {
        self.is_unclear |= pattern.ident == *self.next;
    }
}
