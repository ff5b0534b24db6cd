//! A block's changes as constant data, for the planner and for `explain()`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Path, Type};

use super::names::alias;
use super::{Block, Role};
use crate::statement::{Action, Change, Entry, Kind, Name, Place, Subject, Table};
use crate::support::spelling::{last_name, owner, source_text, type_name};

// Scopes that keep the kinds of names apart. A stack's own methods have its id as their scope.
const TASK_METHOD: u64 = 0;
const LABEL: u64 = 1;
const SPELLING: u64 = 2;

impl Block<'_> {
    pub(super) fn declaration(&self, parent: &TokenStream) -> TokenStream {
        let (name, target) = (&self.name, self.site.target);
        let changes = self
            .changes
            .iter()
            .enumerate()
            .map(|(number, change)| self.change(number, change));
        let dependencies = self.dependencies().into_iter().map(|(method, ty)| {
            let (method, ty) = (
                method.unraw().to_string(),
                source_text(ty.to_token_stream()),
            );
            quote!(__cmdx::Change::dependency(#ty, #method, #name))
        });
        let changes = changes.chain(dependencies);
        let (identity, krate) = match self.role {
            Role::Task(_) => (quote!(__cmdx::Identity::anonymous(#name)), quote!(0)),
            Role::Stack => (
                quote!(__STACK),
                quote!(__cmdx::crate_key(__cmdx::module_path!(), #target)),
            ),
        };
        quote! {
            static __DECLARATION: __cmdx::Declaration = __cmdx::Declaration {
                identity: #identity,
                krate: #krate,
                parent: __cmdx::Some(#parent),
                changes: &[#(#changes),*],
            };
        }
    }

    fn change(&self, number: usize, change: &Change) -> TokenStream {
        let nobody = quote!(__cmdx::Identity::anonymous(""));
        let (subject, op) = match &change.action {
            Action::Add(entry) => (
                self.subject(number, change.kind, entry),
                self.op(&entry.place),
            ),
            Action::Remove(name) => (self.identity(change.kind, name), quote!(Remove)),
            Action::RemoveAt(index) => (nobody, quote!(RemoveAt(#index))),
            Action::Clear => (nobody, quote!(Clear)),
        };
        let label = change.entry().and_then(|entry| entry.label.as_ref());
        let label = option(label.map(|label| named(&label.value(), LABEL, &label.value())));
        let [when, unless] = [0, 1].map(|which| {
            option(
                change
                    .entry()
                    .and_then(|entry| Some(&entry.gates[which].as_ref()?.text)),
            )
        });
        let (kind, stack) = (change.kind.variant(), &self.name);
        quote! {
            __cmdx::Change {
                kind: __cmdx::Kind::#kind,
                subject: #subject,
                op: __cmdx::Op::#op,
                label: #label,
                gates: [#when, #unless],
                stack: #stack,
            }
        }
    }

    fn op(&self, place: &Place) -> TokenStream {
        let identity = |name| self.identity(Kind("middleware"), name);
        match place {
            Place::End => quote!(Append),
            Place::At(index) => quote!(At(#index)),
            Place::IfMissing => quote!(Ensure),
            Place::Replace(old) => {
                let old = identity(old);
                quote!(Replace(#old))
            }
            Place::Between { after, before } => {
                let (after, before) = (after.iter().map(identity), before.iter().map(identity));
                quote!(Between(&[#(#after),*], &[#(#before),*]))
            }
        }
    }

    fn subject(&self, number: usize, kind: Kind, entry: &Entry) -> TokenStream {
        let anonymous = |name: &str| quote!(__cmdx::Identity::anonymous(#name));
        match &entry.subject {
            Subject::Object(object) if kind.table() == Table::Policies => {
                anonymous(&type_name(&object.ty))
            }
            // A neighbour's alias depends on the plan, which depends on this.
            Subject::Object(object)
                if matches!(entry.place, Place::IfMissing) || self.is_generic(&object.ty) =>
            {
                self.type_identity(kind, &object.ty)
            }
            Subject::Object(_) => trait_identity(kind, &alias(number, "")),
            Subject::Method(path) => self.method_identity(path),
            Subject::Closure(_) => anonymous("closure"),
            Subject::Retry(retry) if retry.on.is_empty() => anonymous("any error"),
            Subject::Retry(retry) => anonymous(
                &retry
                    .on
                    .iter()
                    .map(|on| {
                        on.pattern
                            .clone()
                            .map_or_else(|| type_name(&on.ty), source_text)
                    })
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
            Subject::Deprecation { forbids } => anonymous(if *forbids { "error" } else { "warn" }),
        }
    }

    fn identity(&self, kind: Kind, name: &Name) -> TokenStream {
        match name {
            Name::Type(ty) => self.type_identity(kind, ty),
            Name::Label(label) => named(&label.value(), LABEL, &label.value()),
            Name::Method(path) => self.method_identity(path),
            Name::StackMethod(path) if self.owns(path) => self.method_identity(path),
            Name::StackMethod(path) => {
                let (stack, name) = (owner(path), last_name(path));
                let scope = quote!({
                    use __cmdx::AnyOwner as _;
                    <__cmdx::Owner<#stack>>::ID
                });
                named(&name, scope, &name)
            }
        }
    }

    /// A constant cannot name a type that uses the task's generics. Only this block can refer to
    /// such an entry, so it borrows a like-named type from another statement, or goes by spelling.
    fn type_identity(&self, kind: Kind, ty: &Type) -> TokenStream {
        if !self.is_generic(ty) {
            return trait_identity(kind, ty);
        }
        let name = type_name(ty);
        let mut types = self.changes.iter().flat_map(named_types);
        match types.find(|other| type_name(other) == name && !self.is_generic(other)) {
            Some(other) => trait_identity(kind, other),
            None => named(&name, SPELLING, &name),
        }
    }

    fn method_identity(&self, path: &Path) -> TokenStream {
        let name = last_name(path);
        match (self.owns(path), self.role) {
            (true, Role::Stack) => named(&name, quote!(__STACK.id), &name),
            (true, Role::Task(_)) => named(&name, TASK_METHOD, &name),
            (false, _) => {
                let owner = owner(path)
                    .map(|owner| last_name(&owner))
                    .unwrap_or_default();
                named(&name, SPELLING, &format!("{owner}::{name}"))
            }
        }
    }
}

/// The types that a change registers, removes or replaces.
fn named_types(change: &Change) -> impl Iterator<Item = &Type> {
    let (subject, name) = match &change.action {
        Action::Add(entry) => match &entry.place {
            Place::Replace(old) => (Some(&entry.subject), Some(&**old)),
            _ => (Some(&entry.subject), None),
        },
        Action::Remove(name) => (None, Some(name)),
        _ => (None, None),
    };
    let registered = subject.and_then(|subject| match subject {
        Subject::Object(object) => Some(&object.ty),
        _ => None,
    });
    registered
        .into_iter()
        .chain(name.and_then(|name| match name {
            Name::Type(ty) => Some(&**ty),
            _ => None,
        }))
}

fn trait_identity(kind: Kind, ty: &impl ToTokens) -> TokenStream {
    if kind.wraps() {
        quote_spanned!(ty.span()=> <#ty as __cmdx::IsMiddleware>::IDENTITY)
    } else {
        quote_spanned!(ty.span()=> <#ty as __cmdx::IsCallback>::IDENTITY)
    }
}

fn named(name: &str, scope: impl ToTokens, key: &str) -> TokenStream {
    quote!(__cmdx::Identity::new(#name, #scope, #key))
}

fn option(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(
        || quote!(__cmdx::None),
        |value| quote!(__cmdx::Some(#value)),
    )
}
