//! Registered values: the check on the type, and the storage of a shared instance.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;

use super::Block;
use super::bounds::Access;
use super::names::{alias, plan};
use crate::statement::{Object, Source, Table};
use crate::support::site::at;

impl Block<'_> {
    /// Emits an object's alias and storage. `noun` picks the runtime's check.
    pub(super) fn object(
        &self,
        alias: &Ident,
        noun: &str,
        object: &Object,
        items: &mut TokenStream,
    ) -> Access {
        let (ty, span) = (&object.ty, object.ty.span());
        let alias = format_ident!("{alias}", span = span);
        let checked = if self.is_generic(ty) {
            ty.to_token_stream()
        } else {
            let check = match object.source {
                Source::Default => format_ident!("{noun}_type", span = span),
                Source::Lazy(_) | Source::Const(_) => format_ident!("{noun}_instance", span = span),
                Source::PerRun { .. } => format_ident!("{noun}_per_run", span = span),
            };
            items.extend(checked_alias(&alias, &check, ty));
            alias.to_token_stream()
        };
        let value = match &object.source {
            Source::PerRun {
                reader,
                may_fail: true,
            } => {
                let krate = &self.site.krate;
                let built = self.call_reader(reader, &quote!(#krate::Flow<#checked>), "__cx");
                quote!(&#built?)
            }
            Source::PerRun { reader, .. } => {
                let built = self.call_reader(reader, &checked, "__cx");
                quote!(&#built)
            }
            source => store(&alias, source, items),
        };
        Access {
            bound: ty.to_token_stream(),
            ty: checked,
            value,
        }
    }

    /// Like [`object`](Self::object) for a neighbour, which needs `Default` only if it is missing.
    pub(super) fn neighbour(
        &self,
        number: usize,
        object: &Object,
        items: &mut TokenStream,
    ) -> Access {
        let (ty, span) = (&object.ty, object.ty.span());
        let (needed, plan) = (alias(number, "IfMissing"), plan(Table::Layers));
        let alias = format_ident!("{}", alias(number, ""), span = span);
        let needed = format_ident!("{needed}", span = span);
        items.extend(
            quote!(type #needed = __cmdx::Checked<{ __cmdx::Plan::uses(&#plan, #number) }, #ty>;),
        );
        items.extend(checked_alias(
            &alias,
            &format_ident!("neighbour", span = span),
            &needed,
        ));
        let value = store(&alias, &Source::Default, items);
        Access {
            bound: alias.to_token_stream(),
            ty: alias.to_token_stream(),
            value,
        }
    }
}

fn checked_alias(alias: &Ident, check: &Ident, ty: &impl ToTokens) -> TokenStream {
    let check = quote_spanned!(alias.span()=> __cmdx::#check::<#ty>());
    let alias = format_ident!("{alias}", span = at(alias.span()));
    quote!(type #alias = __cmdx::Checked<{ #check }, #ty>;)
}

/// Emits the static for a shared instance, which serves every sync or async task that inherits the
/// entry.
fn store(alias: &Ident, source: &Source, items: &mut TokenStream) -> TokenStream {
    let slot = format_ident!("{}", alias.to_string().to_uppercase());
    let lazy = quote!(static #slot: __cmdx::OnceLock<#alias> = __cmdx::OnceLock::new(););
    let (item, value) = match source {
        Source::Const(expr) => (quote!(static #slot: #alias = #expr;), quote!(&#slot)),
        Source::Lazy(expr) => {
            let build = format_ident!("{}", alias.to_string().to_lowercase());
            let item = quote!(#lazy fn #build() -> #alias { #expr });
            (item, quote!(__cmdx::OnceLock::get_or_init(&#slot, #build)))
        }
        _ => (lazy, quote!(__cmdx::shared_default::<#alias>(&#slot))),
    };
    items.extend(item);
    value
}
