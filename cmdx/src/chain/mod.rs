//! Running the layers. A chain is a type-level list, and `next` is a zero-sized handle on its rest.

pub(crate) mod async_chain;
mod either;
pub(crate) mod gate;
pub(crate) mod halves;
mod halves_link;
pub(crate) mod handles;
pub(crate) mod instance;
pub(crate) mod next;
pub(crate) mod row;
pub(crate) mod sync_chain;
pub(crate) mod traits;
