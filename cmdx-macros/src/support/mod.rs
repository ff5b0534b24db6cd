//! What every stage needs.

pub mod cfg;
pub mod colour;
pub mod mistakes;
pub mod site;
pub mod spelling;
