//! `if:`, `unless:` and `with:` as expressions of `__task` and `__cx`.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{BinOp, Expr, Lit, UnOp};

use super::Block;
use super::bounds::Bounds;
use super::names::alias;
use crate::statement::{Entry, GateForm, Reader};
use crate::support::site::at;
use crate::support::spelling::{last_name, ungroup};

impl Block<'_> {
    /// Whether the entry runs; `None` if it has no gate. A function's second argument is `extra`.
    pub(super) fn condition(
        &self,
        number: usize,
        entry: &Entry,
        extra: &str,
        bounds: &mut Bounds,
        items: &mut TokenStream,
    ) -> Option<TokenStream> {
        let parts: Vec<_> = self
            .gates(number, entry, extra, bounds, items)
            .into_iter()
            .map(|(_, part)| part)
            .collect();
        (!parts.is_empty()).then(|| quote!(#(#parts)&&*))
    }

    /// The parts of [`condition`](Self::condition), each with whether it may read `extra`.
    pub(super) fn gates(
        &self,
        number: usize,
        entry: &Entry,
        extra: &str,
        bounds: &mut Bounds,
        items: &mut TokenStream,
    ) -> Vec<(bool, TokenStream)> {
        let (task, krate) = (self.task_type(), &self.site.krate);
        let mut parts = Vec::new();
        for (gate, (part, sign)) in entry
            .gates
            .iter()
            .zip([("If", quote!()), ("Unless", quote!(!))])
        {
            let Some(gate) = gate else { continue };
            bounds.has_user_code |= !matches!(gate.form, GateForm::Object(_));
            let answer = match &gate.form {
                GateForm::Reader(reader) => self.call_reader(reader, &quote!(__cmdx::bool), extra),
                GateForm::Value(expr) => {
                    let value = quote_spanned!(at(expr.span())=> &(#expr));
                    quote!(#krate::Gate::<#task>::allows(#value, __task, __cx))
                }
                GateForm::Call(expr) => {
                    let slot = format_ident!("{}", alias(number, part).to_string().to_uppercase());
                    items.extend(quote!(static #slot: __cmdx::GateSlot = __cmdx::GateSlot::new();));
                    quote_spanned!(at(expr.span())=> __cmdx::ask(&#slot, || #expr, __task, __cx))
                }
                GateForm::Object(object) => {
                    let access = self.object(&alias(number, part), "gate", object, items);
                    let gate = quote!(#krate::Gate<#task>);
                    let (callee, value) = (bounds.require(&access, &gate), &access.value);
                    quote!(#callee::allows(#value, __task, __cx))
                }
            };
            let reads_extra = match &gate.form {
                GateForm::Reader(Reader::Closure(closure)) => closure.inputs.len() > 1,
                GateForm::Reader(Reader::Path(path)) => {
                    self.method(path).is_none_or(|own| own.inputs.len() > 1)
                }
                _ => false,
            };
            parts.push((reads_extra, quote!(#sign #answer)));
        }
        parts
    }
}

/// Whether the entry runs, as a constant, if it has gates and all are literals or `cfg!`.
pub(super) fn constant_gates(entry: &Entry) -> Option<TokenStream> {
    let gates = entry.gates.iter().zip([quote!(), quote!(!)]);
    let parts = gates.filter_map(|(gate, sign)| match &gate.as_ref()?.form {
        GateForm::Value(expr) if is_constant(expr) => Some(Some(quote!(#sign (#expr)))),
        _ => Some(None),
    });
    let parts = parts.collect::<Option<Vec<_>>>()?;
    (!parts.is_empty()).then(|| quote!(#(#parts)&*))
}

fn is_constant(expr: &Expr) -> bool {
    match ungroup(expr) {
        Expr::Lit(literal) => matches!(literal.lit, Lit::Bool(_)),
        Expr::Macro(call) => last_name(&call.mac.path) == "cfg",
        Expr::Paren(inner) => is_constant(&inner.expr),
        Expr::Unary(unary) => matches!(unary.op, UnOp::Not(_)) && is_constant(&unary.expr),
        Expr::Binary(binary) => {
            matches!(binary.op, BinOp::And(_) | BinOp::Or(_))
                && is_constant(&binary.left)
                && is_constant(&binary.right)
        }
        _ => false,
    }
}
