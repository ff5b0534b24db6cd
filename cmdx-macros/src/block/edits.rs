//! A block's changes as a type, `__Edits`, that turns the parent's tables into its own.
//!
//! A table that only appends needs no plan. Otherwise the planner's result comes back as const
//! arguments, and since each costs compile time, only those are emitted that the changes can need.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};

use super::Block;
use super::gates::constant_gates;
use super::names::{alias, plan};
use crate::statement::{Action, Change, Entry, Name, Place, Source, Subject, Table};
use crate::support::spelling::{has_wildcard, source_text};

const MAX_ENTRIES: usize = 64;

impl Block<'_> {
    pub(super) fn edits(&self) -> TokenStream {
        let mut items = TokenStream::new();
        let tables = [
            Table::Layers,
            Table::Arounds,
            Table::Callbacks,
            Table::Policies,
        ];
        let edits = tables.map(|table| self.edit(table, &mut items));
        quote! {
            #items
            type __Edits<Owner> = __Admitted<__cmdx::Edited<Owner, #(#edits),*>>;
        }
    }

    fn edit(&self, table: Table, items: &mut TokenStream) -> TokenStream {
        let numbered = self.changes.iter().enumerate();
        let changes: Vec<_> = numbered
            .filter(|(_, change)| change.kind.table() == table)
            .collect();
        let entries = changes
            .iter()
            .filter_map(|(number, change)| Some((*number, change.entry()?)));
        if changes.is_empty() {
            return quote!(());
        }
        let appends = |change: &Change| {
            change
                .entry()
                .is_some_and(|entry| matches!(entry.place, Place::End))
        };
        if changes.iter().all(|(_, change)| appends(change)) {
            let list = entries.rfold(quote!(__cmdx::Nil), |tail, (number, entry)| {
                let entry = entry_type(table, number, entry);
                quote!(__cmdx::Cons<#entry, #tail>)
            });
            return quote!(__cmdx::Append<#list>);
        }

        let (plan, count, variant) = (plan(table), self.changes.len(), format_ident!("{table:?}"));
        items.extend(quote! {
            static #plan: __cmdx::Plan<#count> = __cmdx::Plan::new(&__DECLARATION, __cmdx::Table::#variant);
        });
        let has_move = changes
            .iter()
            .any(|(_, change)| matches!(change.action, Action::Move(..)));
        let may_sort = has_move || may_sort(entries.clone().map(|(_, entry)| entry));
        for (number, change) in &changes {
            items.extend(self.verify(&plan, *number, change));
        }

        let mut edits = Vec::new();
        if changes.iter().any(|(_, change)| change.removes()) {
            let bytes = 0..MAX_ENTRIES / 8;
            edits.push(quote!(__cmdx::Keep<(#(__cmdx::At<{ #plan.kept[#bytes] }>),*)>));
        }
        edits.extend(entries.map(|(number, entry)| {
            let entry = entry_type(table, number, entry);
            quote!(__cmdx::Insert<__cmdx::At<{ #plan.places[#number] }>, #entry>)
        }));
        if may_sort {
            let positions = (0..MAX_ENTRIES).map(syn::Index::from);
            edits.push(quote!(__cmdx::Permute<(#(__cmdx::At<{ #plan.order.#positions }>),*)>));
        }
        compose(&edits)
    }

    /// The constant that stops compilation if the change is a mistake, unless it cannot be one.
    fn verify(&self, plan: &Ident, number: usize, change: &Change) -> Option<TokenStream> {
        let is_safe = match &change.action {
            Action::Add(entry) => matches!(entry.place, Place::End | Place::At(_)),
            Action::Remove(name) => matches!(name, Name::Label(_)),
            Action::Move(..) => false,
            Action::RemoveAt(_) | Action::Clear => true,
        };
        let own = format_ident!("{plan}", span = change.span);
        let check = match change
            .named_type()
            .filter(|ty| !self.is_generic(ty) && !has_wildcard(ty))
        {
            Some(ty) => {
                let name = source_text(match &change.action {
                    Action::Remove(Name::StackMethod(path))
                    | Action::Move(Name::StackMethod(path), _) => path.to_token_stream(),
                    _ => ty.to_token_stream(),
                });
                let name = name
                    .replace(" ::", "::")
                    .replace(":: ", "::")
                    .replace("::<", "<");
                let holds = quote!({ use __cmdx::WrongGuess as _; <__cmdx::Guess<{ #plan.guesses[#number] }, #ty, _>>::HOLDS });
                quote_spanned!(change.span=> #own.cmdx_confirm(&__DECLARATION, #number, #name, #holds))
            }
            None => quote_spanned!(change.span=> #own.cmdx_verify(&__DECLARATION, #number)),
        };
        (!is_safe).then(|| quote!(const _: () = #check;))
    }
}

fn entry_type(table: Table, number: usize, entry: &Entry) -> TokenStream {
    let is_layer = matches!(table, Table::Layers | Table::Arounds);
    let is_open = constant_gates(entry).filter(|_| is_layer);
    let has_gates =
        entry.gates.iter().any(Option::is_some) && !matches!(entry.subject, Subject::Retry(_));
    let gating = match has_gates && is_open.is_none() {
        true => quote!(__cmdx::Gated),
        false => quote!(__cmdx::Ungated),
    };
    let shape = match &entry.subject {
        Subject::Object(object) if is_layer && !matches!(object.source, Source::PerRun { .. }) => {
            let ty = alias(number, "");
            Some(quote!(<#ty as __cmdx::IsMiddleware>::SHAPE))
        }
        _ => None,
    };
    let shape = match is_open {
        Some(is_open) => {
            let shape = shape.unwrap_or(quote!(__cmdx::WHOLE));
            Some(quote!({ [__cmdx::CLOSED, #shape][(#is_open) as __cmdx::usize] }))
        }
        None => shape.map(|shape| quote!({ #shape })),
    };
    quote!(__cmdx::Entry<Owner, #number, #gating, #shape>)
}

/// Whether inherited entries can change their order. Only a sort does that, and it moves nothing
/// unless an entry has neighbours on both sides, or may take over an earlier statement's neighbour.
fn may_sort<'a>(entries: impl Iterator<Item = &'a Entry>) -> bool {
    let mut has_neighbours = false;
    for entry in entries {
        let may_take_over = has_neighbours && matches!(entry.subject, Subject::Object(_));
        match &entry.place {
            Place::End | Place::IfMissing => {}
            _ if may_take_over => return true,
            Place::Between { after, before } if !after.is_empty() && !before.is_empty() => {
                return true;
            }
            Place::Between { .. } => has_neighbours = true,
            _ => {}
        }
    }
    false
}

/// A balanced tree, so that many edits do not add up to the recursion limit.
fn compose(edits: &[TokenStream]) -> TokenStream {
    match edits {
        [] => quote!(()),
        [only] => only.clone(),
        _ => {
            let (first, second) = edits.split_at(edits.len() / 2);
            let (first, second) = (compose(first), compose(second));
            quote!((#first, #second))
        }
    }
}
