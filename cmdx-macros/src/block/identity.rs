//! What a statement registers or names, as an `Identity` that constants can compare.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{LitStr, Path, Type};

use super::names::alias;
use super::{Block, Role};
use crate::statement::{Change, Entry, Kind, Name, Place, Subject, Table};
use crate::support::spelling::{has_wildcard, last_name, owner, type_name};

// Scopes that keep the kinds of names apart. A stack's own methods have its id as their scope.
const TASK_METHOD: u64 = 0;
const LABEL: u64 = 1;

impl Block<'_> {
    pub(super) fn identity(&self, kind: Kind, name: &Name) -> TokenStream {
        match name {
            Name::Type(ty) if self.is_generic(ty) => unnameable(ty),
            Name::Type(ty) => of_type(kind, ty),
            Name::Label(text) => label(text),
            Name::StackMethod(path) if !self.owns(path) => {
                let (stack, name) = (owner(path), last_name(path));
                let scope = quote!({ use __cmdx::AnyOwner as _; <__cmdx::Owner<#stack>>::ID });
                let in_stack = named(&name, scope, &name);
                self.foreign_method(path, quote!(#in_stack.id))
            }
            Name::Method(path) | Name::StackMethod(path) => self.method_identity(path),
        }
    }

    /// The identity of a registered type, with its placement.
    pub(super) fn registered(
        &self,
        number: usize,
        kind: Kind,
        entry: &Entry,
        ty: &Type,
    ) -> TokenStream {
        if self.is_generic(ty) {
            return unnameable(ty);
        }
        let constant = if kind.table() == Table::Layers {
            quote!(PLACED)
        } else {
            quote!(IDENTITY)
        };
        // A neighbour's alias depends on the plan, which depends on this.
        let identity = match entry.place {
            Place::IfMissing => from_trait(kind, ty, &constant),
            _ => from_trait(kind, &alias(number, ""), &constant),
        };
        spelled(&identity, ty)
    }

    pub(super) fn method_identity(&self, path: &Path) -> TokenStream {
        let name = last_name(path);
        match (self.owns(path), self.role) {
            (true, Role::Stack) => named(&name, quote!(__STACK.id), &name),
            (true, Role::Task(_)) => named(&name, TASK_METHOD, &name),
            (false, _) => self.foreign_method(path, quote!(0)),
        }
    }

    fn foreign_method(&self, path: &Path, in_stack: TokenStream) -> TokenStream {
        let place = path.to_token_stream().to_string();
        let identity = named(
            &last_name(path),
            self.site.target,
            quote!(__cmdx::concat!(__cmdx::module_path!(), ":", #place)),
        );
        quote!(#identity.with_kin(__cmdx::Kin::Method(#in_stack)))
    }

    /// The key and the type of an entry, or of its method's owner, if a child may have to tell it from a
    /// namesake.
    pub(super) fn known_type(
        &self,
        number: usize,
        change: &Change,
    ) -> Option<(TokenStream, TokenStream)> {
        let entry = change
            .entry()
            .filter(|_| self.role == Role::Stack && change.kind.table() != Table::Policies)?;
        let ty = match &entry.subject {
            Subject::Object(object) if may_be_generic(&object.ty) => object.ty.to_token_stream(),
            // With `requires`, the owner may be a trait, which cannot stand for a type.
            Subject::Method(path) if !self.owns(path) && self.site.arguments.requires.is_none() => {
                owner(path)?.into_token_stream()
            }
            _ => return None,
        };
        let offset = 2 * number as u64;
        (!self.is_generic(&ty)).then(|| (quote!(__STACK.id ^ #offset), ty))
    }

    /// The impls that tell the compiler each [`known_type`](Self::known_type).
    pub(super) fn known_types(&self) -> Option<TokenStream> {
        let known = self
            .changes
            .iter()
            .enumerate()
            .filter_map(|(number, change)| self.known_type(number, change));
        let impls = Vec::from_iter(known.map(|(key, ty)| quote!(#[doc(hidden)] impl __cmdx::Registers<__Local, #ty> for __cmdx::EntryKey<{ #key }> {})));
        (!impls.is_empty()).then(|| quote!(pub enum __Local {} #(#impls)*))
    }
}

/// Whether the type could have arguments, perhaps behind an alias. That of a function has none.
fn may_be_generic(ty: &Type) -> bool {
    !type_name(ty).starts_with(char::is_lowercase)
}

/// The identity by which a statement or a placement names a type.
pub fn of_type(kind: Kind, ty: &Type) -> TokenStream {
    let name = type_name(ty);
    match has_wildcard(ty) {
        true => {
            // The `use` checks that there is such a type, which no expression could without its arguments.
            let path = bare_path(ty);
            quote!({ #(#[allow(unused_imports)] use #path as _;)* __cmdx::Identity::anonymous(#name).with_kin(__cmdx::Kin::Family) })
        }
        false => spelled(&from_trait(kind, ty, &quote!(IDENTITY)), ty),
    }
}

/// A type's path without its arguments, if it has one.
fn bare_path(ty: &Type) -> Vec<Path> {
    let Type::Path(ty) = crate::support::spelling::ungroup_type(ty) else {
        return Vec::new();
    };
    let mut path = ty.path.clone();
    path.segments
        .iter_mut()
        .for_each(|segment| segment.arguments = syn::PathArguments::None);
    vec![path]
}

/// A constant cannot name a type that uses the task's generics, so such a one goes by its spelling.
fn unnameable(ty: &Type) -> TokenStream {
    let name = type_name(ty);
    spelled(
        &quote!(__cmdx::Identity::anonymous(#name).with_kin(__cmdx::Kin::Generic(0))),
        ty,
    )
}

fn spelled(identity: &TokenStream, ty: &Type) -> TokenStream {
    let text = ty
        .to_token_stream()
        .to_string()
        .replace(' ', "")
        .replace("::<", "<");
    let spelling = BuildHasherDefault::<DefaultHasher>::new().hash_one(text);
    match may_be_generic(ty) {
        true => quote!(#identity.spelled(#spelling)),
        false => identity.clone(),
    }
}

fn from_trait(kind: Kind, ty: &impl ToTokens, constant: &TokenStream) -> TokenStream {
    match kind.wraps() {
        true => quote_spanned!(ty.span()=> <#ty as __cmdx::IsMiddleware>::#constant),
        false => quote_spanned!(ty.span()=> <#ty as __cmdx::IsCallback>::#constant),
    }
}

pub(super) fn label(text: &LitStr) -> TokenStream {
    named(&text.value(), LABEL, text.value())
}

fn named(name: &str, scope: impl ToTokens, key: impl ToTokens) -> TokenStream {
    quote!(__cmdx::Identity::new(#name, #scope, #key))
}
