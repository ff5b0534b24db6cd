//! The key of an undo's job, which names its operation and its place there. See `docs/formats.md`.

use ulid::{ULID_LEN, Ulid};

use crate::db::operation::Operation;

/// A key that sorts after those of the operation's earlier undos.
pub(super) fn next_key(operation: &Operation) -> String {
    format!("{}{:010}", Ulid(operation.id), operation.next_undo())
}

/// The lock of a key's operation, and the highest key that it could have.
pub(super) fn lock_and_last_key(key: &str) -> Option<(i64, String)> {
    let id = Ulid::from_string(key.get(..ULID_LEN)?).ok()?;
    Some((Operation::lock(id.0), format!("{id}{}", u32::MAX)))
}
