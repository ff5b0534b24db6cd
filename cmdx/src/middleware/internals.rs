//! All that the built-ins use beyond the public API, and beyond the small tools in `support`.
//!
//! In every other way they are written as a user's layers are. A test checks that they import
//! nothing else from the core, and call no other private method of the context.
//!
//! | Job | Types | Methods of the context |
//! |---|---|---|
//! | Running `next` with no future of its own | `run_rest`, `run_within`, `Row`, `Limited` | `is_late` |
//! | Judging a fault, once | `Cause`, `Observer` | `observe` |
//! | A correlation id that is made on first use | | `correlate_by_chain` |
//! | Actions that no report lists | `Body`, `ActionId` | `next_action`, `on_commit_quietly`, `may_be_taken_back`, `is_nested` |
//! | Hearing of unfinished actions | `Listener` | `listen`, `has_actions` |
//! | Holding a key until the undo has ended | `Key`, `HeldKey`, `Until` | `take_key`, `take_key_or_rerun`, `end_of_wait` |
//! | Freeing the key of a step that was undone | | `track_early_write`, `after_undo` |
//! | An undo whose key was replayed | | `is_first_undo_try`, `leave_undo_unfinished` |
//! | Keeping a result | `Outputs`, `StoredValue` | `clear_value` |
//! | Transactions | `TransactionGuard`, `TransactionState`, `Connection`, `CommitOutcome`, `Reruns`, `AwaitedKey`, `Operation`, `UndoJob` | `has_transactions`, `innermost_transaction`, `connection`, `request_rerun` |

#![allow(unused_imports, reason = "each feature needs only some of these")]

pub(crate) use crate::actions::{ActionId, Until};
pub(crate) use crate::chain::next::run_within;
pub(crate) use crate::chain::row::{Row, run_rest};
pub(crate) use crate::context::actions::{Body, CommitOutcome, Listener};
pub(crate) use crate::context::deadline::Limited;
pub(crate) use crate::context::keys::{HeldKey, Key};
pub(crate) use crate::context::observers::{Observe, Observer};
pub(crate) use crate::db::journal::{Operation, UndoJob};
pub(crate) use crate::db::{AwaitedKey, Connection, Reruns, TransactionGuard, TransactionState};
pub(crate) use crate::ending::cause::{Cause, DynError};
pub(crate) use crate::run::task_data::{Outputs, StoredValue};
