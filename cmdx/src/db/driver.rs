//! What a database library has to provide.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::health::Health;
use super::sql::{Access, Columns, Dialect, SqlError, Statement};
use crate::Flow;
use crate::context::transactional::CommitOutcome;
use crate::ending::cause::Cause;

/// How far a transaction is kept from others. SQLite's are always serializable.
///
/// ```
/// use cmdx::middleware::{Isolation, Transaction};
///
/// let snapshot = Transaction::default().isolation(Isolation::RepeatableRead).read_only();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Isolation {
    /// Each statement sees what was committed before it.
    ReadCommitted = 1,
    /// All statements see one snapshot.
    RepeatableRead,
    /// As if no other ran at the same time.
    Serializable,
}

/// What a layer asks of its transaction.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) isolation: Option<Isolation>,
    pub(crate) is_read_only: bool,
}

/// A pool or connection that `Transaction` and `Idempotent` can use.
#[diagnostic::on_unimplemented(
    message = "cmdx cannot use a `{Self}` as a database",
    note = "it takes a `SqlitePool`, a `PgPool` or a `SharedConnection`, with cmdx's `sqlite`, `postgres` or `rusqlite` feature"
)]
#[expect(private_bounds, reason = "the private supertrait seals this one")]
pub trait Source: Driver + Clone {
    /// The driver's `Result<V>`, or for a pool a future of it.
    type Done<'a, V: 'a>;

    /// Turns some statements on this source into what a caller of its library expects.
    #[doc(hidden)]
    fn __finish<'a, V: 'a>(statements: BoxFuture<'a, Result<V, SqlError>>) -> Self::Done<'a, V>;
}

/// [`Driver::is`], for any source. It sees through an `Arc` too.
pub(super) fn is_same<S: Source>(source: &S, value: &dyn Any) -> bool {
    let other = value
        .downcast_ref::<S>()
        .or_else(|| value.downcast_ref::<Arc<S>>().map(|shared| &**shared));
    other.is_some_and(|other| other.address() == source.address())
}

/// A pool or a shared connection.
pub(crate) trait Driver: Any + Send + Sync {
    /// An address that all clones of this pool have, and no other pool.
    fn address(&self) -> usize;

    /// Whether the value is this very pool, or a clone of it.
    fn is(&self, value: &dyn Any) -> bool;

    /// The call that gives a run the connection of its transaction, such as `cx.postgres()`.
    fn accessor(&self) -> &'static str;

    fn dialect(&self) -> Dialect;

    /// Whether its futures are always ready, so that it serves sync runs and not async ones.
    fn is_blocking(&self) -> bool;

    /// Whether only running the whole transaction again can cure the error.
    fn is_conflict(&self, _error: &Cause) -> bool {
        false
    }

    /// Whether an `INSERT … ON CONFLICT` failed since another transaction has written its row.
    fn has_lost_row(&self, _error: &SqlError) -> bool {
        false
    }

    /// Whether a statement failed since it would not wait for a lock.
    fn is_lock_timeout(&self, _error: &Cause) -> bool {
        false
    }

    /// Begins a transaction. With a `mark`, others can tell from that number whether it is still open.
    fn begin(
        &self,
        settings: Settings,
        mark: Option<i64>,
        health: Arc<Health>,
    ) -> BoxFuture<'_, Flow<Box<dyn Connection>>>;

    /// Runs a statement that commits by itself.
    fn query(
        &self,
        statement: Statement,
        access: Access,
    ) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>>;

    /// Runs several statements that take no values and give no rows.
    fn run_script(&self, sql: String) -> BoxFuture<'_, Result<(), SqlError>>;
}

/// An open transaction. Dropped, it rolls back. A level is a count of open savepoints.
pub(crate) trait Connection: Any + Send + Sync {
    fn level(&self) -> usize;

    /// Whether this transaction may write now, and no other can until this one ends.
    fn is_only_writer(&self) -> bool;

    /// Runs a statement in the transaction.
    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>>;

    /// Records whether the last statement found the transaction still open, which saves asking again
    /// before the commit.
    fn note_open(&mut self, _is_open: bool) {}

    /// Whether a savepoint can be opened with no harm to those that are open.
    fn is_usable(&mut self) -> BoxFuture<'_, bool> {
        Box::pin(std::future::ready(true))
    }

    /// Opens a savepoint. One that is not writable refuses writes until it is closed.
    fn open_savepoint(&mut self, is_writable: bool) -> BoxFuture<'_, Flow>;

    /// Closes the savepoints above `level`, and keeps their writes. If it fails they stay open.
    fn release_to(&mut self, level: usize) -> BoxFuture<'_, Flow>;

    /// [`release_to`](Self::release_to) with no wait. If that fails, the transaction can only roll back.
    fn keep_to(&mut self, level: usize);

    /// Takes back the writes of the savepoints above `level`, before any later statement.
    fn roll_back_to(&mut self, level: usize);

    /// Ends a statement that was abandoned in a savepoint which has been rolled back since.
    fn end_abandoned_statement(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }

    /// Fails if a commit would not save all that was written.
    fn prepare_commit(&mut self) -> BoxFuture<'_, Flow> {
        Box::pin(std::future::ready(Ok(())))
    }

    fn commit(self: Box<Self>) -> BoxFuture<'static, CommitOutcome>;

    /// Rolls back, and waits for that unless a statement may still be running.
    fn roll_back(self: Box<Self>) -> BoxFuture<'static, ()>;
}
