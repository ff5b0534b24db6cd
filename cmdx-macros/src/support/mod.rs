//! What every stage needs.

pub mod asyncness;
pub mod cfg;
pub mod editor;
pub mod grouping;
pub mod half_typed;
pub mod lints;
pub mod mistakes;
pub mod package;
pub mod site;
pub mod spelling;
