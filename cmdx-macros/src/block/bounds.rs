//! The `where` clauses that an entry's impl needs of the objects that it calls.

use proc_macro2::TokenStream;
use quote::quote_spanned;
use syn::spanned::Spanned;

use crate::support::site::at;

/// How generated code reaches an object.
pub struct Access {
    /// The type, for bounds. It is left unchecked there, since aliases cost each inheriting task.
    pub bound: TokenStream,
    /// The checked type.
    pub ty: TokenStream,
    /// An expression of type `&Type`.
    pub value: TokenStream,
}

/// What one impl asks of the task.
#[derive(Clone)]
pub struct Bounds {
    /// Whether bounds wait until a task keeps the entry, rather than being checked on its line.
    pub is_lazy: bool,
    /// Whether the impl runs the user's closures or functions, which `requires(…)` is for.
    pub has_user_code: bool,
    pub clauses: Vec<TokenStream>,
}

impl Bounds {
    /// Requires a trait of an object, and gives the `<Type as Trait>` to call it through.
    pub fn require(&mut self, object: &Access, trait_path: &TokenStream) -> TokenStream {
        let ty = if self.is_lazy {
            &object.bound
        } else {
            &object.ty
        };
        if self.is_lazy {
            // Without the `for`, a bound that names no parameter would have to hold right away.
            self.clauses
                .push(quote_spanned!(at(ty.span())=> for<'__lazy> #ty: #trait_path));
        }
        quote_spanned!(ty.span()=> <#ty as #trait_path>)
    }
}
