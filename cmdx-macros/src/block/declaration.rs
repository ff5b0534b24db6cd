//! A block's changes as constant data, for the planner and for `explain()`.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;

use super::identity::label;
use super::{Block, Role};
use crate::body::fuse::has_ident;
use crate::statement::{Action, Change, Entry, Kind, Place, Subject, Table};
use crate::support::spelling::{borrows, mentions, parameter_names, source_text, type_name};
use syn::Type;

impl Block<'_> {
    pub(super) fn declaration(&self, parent: &TokenStream) -> TokenStream {
        let name = &self.name;
        let changes = self
            .changes
            .iter()
            .enumerate()
            .map(|(number, change)| self.change(number, change));
        let dependencies = self.dependencies().into_iter().map(|(method, ty)| {
            let need = need(ty).filter(|_| !self.needs_the_impl(ty));
            let (method, text) = (
                method.unraw().to_string(),
                source_text(ty.to_token_stream()),
            );
            let need = need.unwrap_or(quote!(__cmdx::None));
            quote!(__cmdx::Change::dependency(#text, #need, #method, #name))
        });
        let changes = changes.chain(dependencies);
        let (identity, krate) = match self.role {
            Role::Task(_) => (quote!(__cmdx::Identity::anonymous(#name)), quote!(0)),
            Role::Stack => (quote!(__STACK), self.crate_key()),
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

    /// Whether the type can be named only inside the impl, and so not in the static declaration.
    fn needs_the_impl(&self, ty: &Type) -> bool {
        let mut names = parameter_names(&self.item.generics);
        names.push("Self".to_owned());
        !mentions(ty, &names).is_empty()
    }

    /// The constant of a task's impl that has the dependencies which its declaration cannot name.
    pub fn generic_needs(&self) -> Option<TokenStream> {
        let types = self.dependencies().into_iter().map(|(_, ty)| ty);
        let needs = Vec::from_iter(types.filter(|ty| self.needs_the_impl(ty)).filter_map(|ty| {
            let (text, need) = (source_text(ty.to_token_stream()), need(ty)?);
            Some(quote!((#text, #need)))
        }));
        (!needs.is_empty()).then(|| {
            quote!(const __GENERIC_NEEDS: &'static [(&'static __cmdx::str, __cmdx::Need)] = &[#(#needs),*];)
        })
    }

    fn change(&self, number: usize, change: &Change) -> TokenStream {
        let nobody = quote!(__cmdx::Identity::anonymous(""));
        let (subject, op) = match &change.action {
            Action::Add(entry) => (
                self.subject(number, change.kind, entry),
                self.op(&entry.place),
            ),
            Action::Remove(name) => (self.identity(change.kind, name), quote!(Remove)),
            Action::Move(name, place) => {
                let place = self.op(place);
                (
                    self.identity(change.kind, name),
                    quote!(Move(&__cmdx::Op::#place)),
                )
            }
            Action::RemoveAt(index) => (nobody, quote!(RemoveAt(#index))),
            Action::Clear => (nobody, quote!(Clear)),
        };
        let label = option(
            change
                .entry()
                .and_then(|entry| entry.label.as_ref())
                .map(label),
        );
        let key = self
            .known_type(number, change)
            .map_or(quote!(0), |(key, _)| key);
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
                key: #key,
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
            Subject::Object(object) => self.registered(number, kind, entry, &object.ty),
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
}

fn option(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(
        || quote!(__cmdx::None),
        |value| quote!(__cmdx::Some(#value)),
    )
}

/// The `Need` of a dependency. A type that borrows or has no name is an error already, and this would add another.
fn need(ty: &Type) -> Option<TokenStream> {
    (!borrows(ty) && !has_ident(ty.to_token_stream(), "impl"))
        .then(|| quote!({ use __cmdx::IsNeeded as _; <__cmdx::Dependency<#ty>>::NEED }))
}
