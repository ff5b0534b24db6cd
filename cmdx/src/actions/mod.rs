//! Which undo and commit actions are due, and in what order. Nothing here runs an action or knows
//! what one is: the context does that, and asks the [`Ledger`] what to run next.

mod ledger;
#[cfg(test)]
mod tests;

pub(crate) use ledger::{ActionId, Due, Kind, Ledger, Until};
