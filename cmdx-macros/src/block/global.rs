//! The global stack of a block's crate or, failing that, of its package's library.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote};

use super::Block;
use crate::support::package::{Library, library_key};

/// The name in a library's root of the public type that stands in for its global stack. It differs from
/// that of any other package, whose names a crate may import with a glob.
fn stand_in() -> Ident {
    format_ident!("__GlobalStack{}", library_key())
}

impl Block<'_> {
    /// A constant that tells this crate from others.
    pub fn crate_key(&self) -> TokenStream {
        let target = self.site.target;
        quote!(__cmdx::crate_key(__cmdx::module_path!(), #target))
    }

    /// The alias `__Crate`, for the crate whose global stack applies.
    pub(super) fn crate_alias(&self) -> TokenStream {
        let (own, key) = (self.crate_key(), library_key());
        match Library::find() {
            // The compiler sees the impls of a crate only if something names that crate.
            Library::Linked(library) => quote! {
                extern crate #library as _;
                type __Crate<S> = __cmdx::Crate<{ __cmdx::Crate::<{ #own }, _>::THIS.key_or(#key) }, S>;
            },
            _ => quote!(type __Crate<S> = __cmdx::Crate<{ #own }, S>;),
        }
    }

    /// The type `__Here`, whose `Global` is the global stack. The user's own tokens stay out of its blocks,
    /// where the root's names would hide theirs.
    pub fn locate_global(&self) -> TokenStream {
        let in_root = quote!({
            use crate::*;
            impl __cmdx::Locate for __Here {
                type Global = OnlyOneGlobalStackPerCrate;
            }
        });
        let search = match Library::find() {
            Library::Linked(library) if !self.site.arguments.global.is_present() => {
                let stand_in = stand_in();
                quote!({
                    use __cmdx::fallback::OnlyOneGlobalStackPerCrate as #stand_in;
                    {
                        use ::#library::*;
                        type OnlyOneGlobalStackPerCrate = #stand_in;
                        #in_root
                    }
                })
            }
            _ => quote!({ use __cmdx::fallback::*; #in_root }),
        };
        quote!(struct __Here; const _: () = #search;)
    }

    /// For a library's global stack, the items for its root and the impls that offer it to the package's
    /// other targets. A second such stack must cause no further error, so each has a module of its own.
    pub fn offer_global(&self, is_global: &TokenStream) -> Option<(TokenStream, TokenStream)> {
        let Library::This = Library::find() else {
            return None;
        };
        let (module, name) = (
            format_ident!("__global_{}", self.name.to_lowercase()),
            stand_in(),
        );
        let (ty, key) = (&self.item.self_ty, library_key());
        let items = quote! {
            mod #module { #[doc(hidden)] #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)] pub enum #name {} }
            #[doc(hidden)]
            pub use #module::*;
        };
        let impls = quote! {
            #[doc(hidden)]
            impl __cmdx::Declared for #module::#name { const DECLARATION: &'static __cmdx::Declaration = &__DECLARATION; }
            #[doc(hidden)]
            impl<__Own: __cmdx::Tables> __cmdx::Stack for #module::#name where __Admitted<#ty>: __cmdx::Stack<Tables = __Own> { type Tables = __Own; }
            #[doc(hidden)]
            impl __cmdx::GlobalOf<#module::#name, { #is_global }> for __cmdx::Crate<#key> {}
        };
        Some((items, impls))
    }
}
