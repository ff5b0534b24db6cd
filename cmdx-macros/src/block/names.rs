//! The names of the items that a block generates.

use proc_macro2::Ident;
use quote::format_ident;

use crate::statement::Table;

/// The checked alias of change `number`'s type. `part` tells its gates from its subject.
pub fn alias(number: usize, part: &str) -> Ident {
    format_ident!("__Type{number}{part}")
}

/// The constant that holds a table's plan.
pub fn plan(table: Table) -> Ident {
    format_ident!("__{}", format!("{table:?}").to_uppercase())
}
