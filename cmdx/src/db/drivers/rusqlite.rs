//! Transactions through rusqlite.

use std::future::ready;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Mutex, PoisonError};

use parking_lot::{FairMutex, FairMutexGuard};
use rusqlite::Connection;

use crate::middleware::internals::{
    self, AwaitedKey, CommitOutcome, Reruns, TransactionGuard, TransactionState,
};
use crate::middleware::transaction::{ENDED, IN_DOUBT, SERIALIZABLE, ends_well};
use crate::middleware::transaction::{Source, Transaction};
use crate::{Flow, RunContext, Status};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

/// A rusqlite connection that runs take turns with, in order, for [`Transaction`].
///
/// A run holds it from begin to commit. So inside `work`, use `cx.rusqlite()` and `cx.run(child)`:
/// [`with`](Self::with), or a plain `execute` on the same connection, would wait for ever.
///
/// Needs the `rusqlite` feature.
///
/// ```
/// use cmdx::middleware::{SharedConnection, Transaction};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Install;
///
/// #[task]
/// impl Install {
///     register!(middleware, Transaction);
///
///     fn work(&mut self, cx: &mut RunContext) -> Flow {
///         Ok(cx.rusqlite()?.execute_batch("CREATE TABLE users (name TEXT)")?)
///     }
/// }
///
/// let database = SharedConnection::new(rusqlite::Connection::open_in_memory()?);
/// assert!(Install.execute_in(RunContext::new().with(database.clone()))?.is_success());
/// database.with(|connection| connection.execute_batch("SELECT name FROM users"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct SharedConnection(Arc<FairMutex<Option<Connection>>>);

// A run that panics rolls back, and puts the connection back.
impl UnwindSafe for SharedConnection {}
impl RefUnwindSafe for SharedConnection {}

impl SharedConnection {
    /// Shares this connection.
    pub fn new(connection: Connection) -> Self {
        Self(Arc::new(FairMutex::new(Some(connection))))
    }

    /// Uses the connection outside any run.
    ///
    /// # Panics
    /// If a layer threw away the context that held the connection.
    pub fn with<R>(&self, action: impl FnOnce(&mut Connection) -> R) -> R {
        action(self.0.lock().as_mut().expect(LOST))
    }
}

const LOST: &str = "the connection was lost with a run's context";

impl Source for SharedConnection {}

impl RunContext {
    /// The connection of the open rusqlite transaction. See [`SharedConnection`].
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    #[cfg(feature = "rusqlite")]
    pub fn rusqlite(&mut self) -> Flow<&Connection> {
        let open = self.connection::<RusqliteTransaction>()?;
        open.check()?;
        Ok(open.connection())
    }
}

/// The connection, during a transaction.
pub(crate) struct RusqliteTransaction {
    /// The mutex is never locked: it only makes this value `Sync`.
    connection: Mutex<Connection>,
    state: Arc<TransactionState>,
    level: usize,
    /// The level of the savepoint that refuses writes, or zero for the transaction.
    read_only_at: Option<usize>,
    /// Whether the connection refused writes before that, by its owner's choice.
    is_always_read_only: bool,
}

impl RusqliteTransaction {
    fn connection(&mut self) -> &mut Connection {
        self.connection
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn check(&mut self) -> Flow {
        if self.connection().is_autocommit() {
            self.state.doom(ENDED);
        }
        self.state.check()
    }

    fn execute(&mut self, sql: &str) -> Flow {
        self.check()?;
        Ok(self.connection().execute_batch(sql)?)
    }

    fn begin(&mut self, is_read_only: bool) -> Flow {
        self.connection().execute_batch(if is_read_only {
            "BEGIN"
        } else {
            "BEGIN IMMEDIATE"
        })?;
        // Once the transaction is gone, each write would commit by itself.
        self.set_commit_hook(Some(|| true));
        if is_read_only {
            self.refuse_writes()
        } else {
            Ok(())
        }
    }

    fn set_commit_hook(&mut self, hook: Option<fn() -> bool>) {
        // Some releases give a `Result`, which fails only for a connection that they do not own.
        let _ = self.connection().commit_hook(hook);
    }

    fn refuse_writes(&mut self) -> Flow {
        if self.read_only_at.is_none() {
            self.is_always_read_only =
                self.connection()
                    .pragma_query_value(None, "query_only", |row| row.get(0))?;
            self.read_only_at = Some(self.level);
        }
        self.execute("PRAGMA query_only = ON")
    }

    fn close_to(&mut self, level: usize, sql: &str) -> Flow {
        while self.level > level {
            self.execute(sql)?;
            self.level -= 1;
        }
        match self.read_only_at.take_if(|at| *at > level) {
            Some(_) if !self.is_always_read_only => self.execute("PRAGMA query_only = OFF"),
            _ => Ok(()),
        }
    }

    fn close_or_doom(&mut self, level: usize, sql: &str) {
        if self.close_to(level, sql).is_err() {
            self.state.doom(IN_DOUBT);
        }
    }

    fn commit(&mut self) -> Flow {
        self.set_commit_hook(None);
        self.execute("COMMIT")
    }

    /// The connection, outside any transaction.
    fn into_clean(mut self) -> Connection {
        self.set_commit_hook(None);
        let connection = self
            .connection
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner);
        if !connection.is_autocommit() {
            let _ = connection.execute_batch("ROLLBACK");
        }
        if self.read_only_at.is_some() && !self.is_always_read_only {
            let _ = connection.execute_batch("PRAGMA query_only = OFF");
        }
        connection
    }
}

impl internals::Connection for RusqliteTransaction {
    fn is_blocking(&self) -> bool {
        true
    }

    fn level(&self) -> usize {
        self.level
    }

    fn is_only_writer(&self) -> bool {
        self.read_only_at.is_none()
    }

    fn open_savepoint(&mut self, is_writable: bool) -> BoxFuture<'_, Flow> {
        Box::pin(ready(self.execute("SAVEPOINT cmdx").and_then(|()| {
            self.level += 1;
            if is_writable {
                Ok(())
            } else {
                self.refuse_writes()
            }
        })))
    }

    fn release_to(&mut self, level: usize) -> BoxFuture<'_, Flow> {
        Box::pin(ready(self.close_to(level, "RELEASE cmdx")))
    }

    fn keep_to(&mut self, level: usize) {
        self.close_or_doom(level, "RELEASE cmdx");
    }

    fn roll_back_to(&mut self, level: usize) {
        self.close_or_doom(level, "ROLLBACK TO cmdx; RELEASE cmdx");
    }
}

/// A layer's guard, with the lock on the shared connection if the layer began the transaction.
struct RusqliteGuard<'a> {
    guard: TransactionGuard<'a>,
    home: Option<FairMutexGuard<'a, Option<Connection>>>,
}

impl RusqliteGuard<'_> {
    /// Takes the transaction out of the context, and puts the connection back.
    fn end(&mut self, finish: impl FnOnce(&mut RusqliteTransaction) -> Flow) -> Flow {
        let mut open = self.guard.take_connection::<RusqliteTransaction>()?;
        let flow = finish(&mut open);
        if let Some(mut home) = self.home.take() {
            *home = Some(open.into_clean());
        }
        flow
    }
}

impl Drop for RusqliteGuard<'_> {
    fn drop(&mut self) {
        if self.home.is_some() {
            let _ = self.end(|_| Ok(()));
        }
    }
}

/// The output of a future of a sync run, which is always ready at once.
pub(crate) fn now<V>(future: impl Future<Output = Flow<V>>) -> Flow<V> {
    future
        .now_or_never()
        .unwrap_or_else(|| Err("a sync run cannot wait for this transaction".into()))
}

/// Runs the layers `inside` in a transaction, and again if they had to wait for a key.
pub(crate) fn run(layer: &Transaction, cx: &mut RunContext, inside: &mut Inside<'_>) -> Flow {
    let mut reruns = Reruns::new(cx);
    loop {
        let mut awaited = None;
        let flow = run_once(layer, cx, inside, &mut awaited);
        let Some(key) = awaited else { return flow };
        if !now(reruns.after_taken_key(cx, key, false))? {
            return flow;
        }
    }
}

type Inside<'a> = dyn FnMut(&mut RunContext) -> Flow<Status> + 'a;

fn run_once(
    layer: &Transaction,
    cx: &mut RunContext,
    inside: &mut Inside<'_>,
    awaited: &mut Option<AwaitedKey>,
) -> Flow {
    let shared: SharedConnection = layer.source(cx)?;
    let source = Arc::as_ptr(&shared.0).addr();
    let mut turn = RusqliteGuard {
        guard: now(layer.enter(cx, source, false))?,
        home: None,
    };
    if !turn.guard.is_nested() {
        let connection = Mutex::new(turn.home.insert(shared.0.lock()).take().ok_or(LOST)?);
        let state = TransactionState::new::<RusqliteTransaction>(
            source,
            shared.clone(),
            SERIALIZABLE,
            |_| false,
            0,
        );
        let open = RusqliteTransaction {
            connection,
            state: Arc::clone(&state),
            level: 0,
            read_only_at: None,
            is_always_read_only: false,
        };
        turn.guard.begun(state, open);
        turn.guard
            .cx
            .connection::<RusqliteTransaction>()?
            .begin(layer.is_read_only)?;
    }
    let result = inside(turn.guard.cx);
    *awaited = turn.guard.awaited_key();
    match (ends_well(&result), turn.guard.is_nested()) {
        (true, true) => now(turn.guard.release())?,
        (false, true) => {}
        (true, false) => {
            now(turn.guard.prepare_commit(false))?;
            turn.end(RusqliteTransaction::commit)?;
            turn.guard.obey(CommitOutcome::Committed)?;
        }
        (false, false) => {
            let _ = turn.end(|_| Ok(()));
            turn.guard.after_rollback(false).now_or_never();
        }
    }
    result.map(drop)
}
