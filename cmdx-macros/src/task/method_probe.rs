//! A `validate` or `rollback` that is not among the impl's own tokens: one in another impl, or one that a
//! macro writes.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::visit_mut::VisitMut;
use syn::{ImplItem, Lifetime};

use crate::block::Block;
use crate::body::signature::find;
use crate::support::asyncness::Asyncness;
use crate::support::site::at;

/// The generated code for one `validate` or `rollback` that may exist.
pub struct Unseen {
    /// A constant expression that says whether it exists.
    pub exists: TokenStream,
    /// Whether that expression can be a const argument.
    pub is_known: bool,
    /// An expression that calls the method, if it exists.
    pub call: TokenStream,
}

/// Whether a constant can name the task, with its lifetimes as `'static`.
fn is_nameable(block: &Block<'_>) -> bool {
    let generics = &block.item.generics;
    generics.lifetimes().count() == generics.params.len()
}

/// The module `__found`, which says whether the task has an inherent function of each name. In a module of
/// its own, no trait that the user imports has a method of the same name. A function has no size, unlike
/// the constant that stands in for a missing one.
pub fn found(block: &Block<'_>) -> Option<TokenStream> {
    struct Static;

    impl VisitMut for Static {
        fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
            *lifetime = Lifetime::new("'static", lifetime.span());
        }
    }

    let mut ty = block.item.self_ty.clone();
    Static.visit_type_mut(&mut ty);
    let unseen = ["validate", "rollback"]
        .into_iter()
        .filter(|name| find(&block.item, name).is_none());
    let constants = Vec::from_iter(unseen.map(|name| {
        let (member, constant) = (format_ident!("{name}"), format_ident!("{}", name.to_uppercase()));
        quote!(pub(super) const #constant: bool = ::core::mem::size_of_val(&<Key as Names>::Task::#member) == 0;)
    }));
    (is_nameable(block) && !constants.is_empty()).then(|| {
        quote! {
            mod __found {
                trait Lacks { const validate: u8 = 0; const rollback: u8 = 0; }
            impl<T> Lacks for T {}
                pub(super) enum Key {}
                pub(super) trait Names { type Task; }
                #(#constants)*
            }
            impl __found::Names for __found::Key { type Task = #ty; }
        }
    })
}

/// Looks for the method of this name, unless the impl shows one.
pub fn look_for(block: &Block<'_>, name: &str, asyncness: Asyncness) -> Option<Unseen> {
    let (item, span) = (&block.item, at(block.item.self_ty.span()));
    let member = format_ident!("{name}", span = span);
    let (exists, found) = match find(item, name) {
        None if is_nameable(block) => {
            let constant = format_ident!("{}", name.to_uppercase());
            (
                quote!(__found::#constant),
                quote_spanned!(span=> <__cmdx::Checked<{ __found::#constant }, Self>>::#member),
            )
        }
        // Asking a generic task would clash with a trait's method, so only one that needs it is asked.
        None if item
            .items
            .iter()
            .any(|member| matches!(member, ImplItem::Macro(_))) =>
        {
            let found = quote_spanned!(span=> { use __cmdx::Lacks as _; Self::#member });
            (quote!(__cmdx::exists(&#found)), found)
        }
        _ => return None,
    };
    let call = match (name, asyncness) {
        ("validate", _) => {
            quote_spanned!(span=> __cmdx::Validates::<Self, _>::call(#found, __task, __errors))
        }
        (_, Asyncness::Sync) => {
            quote_spanned!(span=> __cmdx::RollsBack::<Self, _>::call(#found, __task, __cx))
        }
        (_, Asyncness::Async) => {
            quote_spanned!(span=> __cmdx::RollsBackLater::<Self, _>::call(#found, __task, __cx))
        }
    };
    Some(Unseen {
        exists,
        is_known: is_nameable(block),
        call,
    })
}
