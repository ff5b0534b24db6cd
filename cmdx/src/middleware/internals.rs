//! All that the built-ins use beyond the public API, and beyond `support` and `db`.
//!
//! In every other way they are written as a user's layers are. A test checks that they import
//! nothing else from the core, and call no other private method of the context.
//!
//! | Job | Types | Methods of the context |
//! |---|---|---|
//! | Running `next` with no future of its own | `run_rest`, `run_within`, `Row`, `Limited` | `is_late`, `timed_out` |
//! | Judging a fault, once | `Cause`, `Class`, `Observer`, `BypassedTransaction` | `observe` |
//! | A correlation id that is made on first use | | `correlate_by_chain` |
//! | Actions that no report lists | `Body`, `ActionId` | `next_action`, `register_quietly`, `may_be_taken_back`, `is_nested` |
//! | Hearing of unfinished actions | `Listener` | `actions_mut`, `has_actions` |
//! | Holding a key until the undo has ended | `Key`, `HeldKey`, `Until` | `times`, `holder`, `has_committed` |
//! | Freeing the key of a step that was undone | | `after_undo`, `depth` |
//! | An undo whose key was replayed | `Undoing`, `Kind` | `undoing`, `leave_unfinished` |
//! | Keeping a result | `Outputs`, `StoredValue` | `clear_value`, `has_transactions` |
//! | Knowing whose answer a result is | `Watched`, `Terms` | `peek` |
//! | What a skip has written, and what follows a commit | `Checkpoint`, `CommitHook` | `transactions` |
//! | Checking inputs early, and keying by tidied ones | `Fields`, `inputs`, `with_serde_names`, `Obstacle`, `forbid` | |
//! | Counting a run once | | `quotas` |

#![allow(unused_imports, reason = "each feature needs only some of these")]

pub(super) use crate::actions::{ActionId, Kind, Until};
pub(super) use crate::chain::next::run_within;
pub(super) use crate::chain::row::{Row, run_rest};
pub(super) use crate::context::actions::action::Body;
pub(super) use crate::context::actions::state::Listener;
pub(super) use crate::context::deadline::Limited;
pub(super) use crate::context::keys::{HeldKey, Key};
pub(super) use crate::context::observers::{Observe, Observer};
pub(super) use crate::context::transactional::{Checkpoint, CommitHook};
pub(super) use crate::context::undoing::Undoing;
pub(super) use crate::context::watch::{Terms, Watched};
pub(super) use crate::ending::cause::{Cause, DynError};
pub(super) use crate::ending::verdict::Class;
pub(super) use crate::inputs::transform::{Obstacle, forbid};
pub(super) use crate::run::dependency::BypassedTransaction;
pub(super) use crate::run::fields::{Fields, inputs, with_serde_names};
pub(super) use crate::run::task_data::{Outputs, StoredValue};
