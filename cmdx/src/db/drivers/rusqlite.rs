//! Transactions through rusqlite.

use std::any::Any;
use std::future::ready;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::FairMutex;
use rusqlite::Connection;
use rusqlite::types::Value;

use crate::context::transactional::CommitOutcome;
use crate::db::driver::{self, Driver, Settings, Source};
use crate::db::health::{ENDED, Health, IN_DOUBT};
use crate::db::open::OpenTransaction;
use crate::db::sql::{Access, Argument, Columns, Dialect, SqlError, Statement};
use crate::{Flow, RunContext};

/// A rusqlite connection that runs take turns with, in order, for
/// [`Transaction`](crate::middleware::Transaction).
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
pub struct SharedConnection(Arc<Home>);

/// A channel that holds the connection while nobody has it. Its receiver's lock keeps the order.
#[derive(Debug)]
struct Home(Sender<Connection>, FairMutex<Receiver<Connection>>);

// A run that panics rolls back, and puts the connection back.
impl UnwindSafe for SharedConnection {}
impl RefUnwindSafe for SharedConnection {}

impl SharedConnection {
    /// Shares this connection.
    pub fn new(connection: Connection) -> Self {
        let (sender, receiver) = channel();
        let _ = sender.send(connection);
        Self(Arc::new(Home(sender, FairMutex::new(receiver))))
    }

    /// Uses the connection outside any run.
    pub fn with<R>(&self, action: impl FnOnce(&mut Connection) -> R) -> R {
        action(self.take_turn().connection())
    }

    fn take_turn(&self) -> Turn {
        Turn(Mutex::new(self.0.1.lock().recv().ok()), self.clone())
    }
}

/// The connection, until this is dropped. The mutex is never locked: it only makes this value `Sync`.
struct Turn(Mutex<Option<Connection>>, SharedConnection);

impl Turn {
    fn slot(&mut self) -> &mut Option<Connection> {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    fn connection(&mut self) -> &mut Connection {
        self.slot()
            .as_mut()
            .expect("it goes home only as its turn ends")
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(connection) = self.slot().take() {
            let _ = self.1.0.0.send(connection);
        }
    }
}

fn fetch(
    connection: &Connection,
    Statement(sql, arguments): Statement,
) -> Result<Vec<Columns>, SqlError> {
    let mut statement = connection.prepare(&sql)?;
    // SQLite numbers `$n` by its first use, so each is bound by its name.
    for (number, argument) in (1..).zip(arguments) {
        let value = match argument {
            Argument::Text(text) => Value::from(text),
            Argument::Number(number) => number.into(),
            Argument::Bytes(bytes) => bytes.into(),
        };
        if let Some(index) = statement.parameter_index(&format!("${number}"))? {
            statement.raw_bind_parameter(index, value)?;
        }
    }
    let count = statement.column_count();
    let rows = statement.raw_query().mapped(|row| {
        let column = |index| Ok(row.get_ref(index)?.as_bytes().unwrap_or_default().to_vec());
        (0..count)
            .map(column)
            .collect::<Result<_, _>>()
            .map(Columns)
    });
    Ok(rows.collect::<Result<_, _>>()?)
}

#[diagnostic::do_not_recommend]
impl Source for SharedConnection {
    type Done<'a, V: 'a> = rusqlite::Result<V>;

    fn __finish<'a, V: 'a>(statements: BoxFuture<'a, Result<V, SqlError>>) -> rusqlite::Result<V> {
        let result = statements
            .now_or_never()
            .expect("this driver blocks, and never awaits");
        result.map_err(|error| {
            error
                .downcast()
                .map_or_else(rusqlite::Error::ToSqlConversionFailure, |own| *own)
        })
    }
}

impl Driver for SharedConnection {
    fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    fn is(&self, value: &dyn Any) -> bool {
        driver::is_same(self, value)
    }

    fn accessor(&self) -> &'static str {
        "cx.rusqlite()"
    }

    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn is_blocking(&self) -> bool {
        true
    }

    fn begin(
        &self,
        settings: Settings,
        _: Option<i64>,
        health: Arc<Health>,
    ) -> BoxFuture<'_, Flow<Box<dyn driver::Connection>>> {
        Box::pin(async move {
            let mut open = RusqliteTransaction {
                turn: self.take_turn(),
                health,
                level: 0,
                read_only_at: None,
                is_always_read_only: false,
            };
            open.begin(settings.is_read_only)?;
            Ok(Box::new(open) as _)
        })
    }

    fn query(
        &self,
        statement: Statement,
        _: Access,
    ) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>> {
        Box::pin(async move { self.with(|connection| fetch(connection, statement)) })
    }

    fn run_script(&self, sql: String) -> BoxFuture<'_, Result<(), SqlError>> {
        Box::pin(async move { Ok(self.with(|connection| connection.execute_batch(&sql))?) })
    }
}

impl RunContext {
    /// The connection of the open rusqlite transaction. See [`SharedConnection`].
    ///
    /// # Errors
    /// If none is open, if it has been rolled back, or in a concurrent step.
    pub fn rusqlite(&mut self) -> Flow<&Connection> {
        let open = OpenTransaction::connection_of::<SharedConnection, RusqliteTransaction>(self)?;
        open.check()?;
        Ok(open.connection())
    }
}

/// The connection, during a transaction.
struct RusqliteTransaction {
    turn: Turn,
    health: Arc<Health>,
    level: usize,
    /// The level of the savepoint that refuses writes, or zero for the transaction.
    read_only_at: Option<usize>,
    /// Whether the connection refused writes before that, by its owner's choice.
    is_always_read_only: bool,
}

impl RusqliteTransaction {
    fn connection(&mut self) -> &mut Connection {
        self.turn.connection()
    }

    fn check(&mut self) -> Flow {
        if self.connection().is_autocommit() {
            self.health.mark_rollback_only(ENDED);
        }
        self.health.check()
    }

    fn execute(&mut self, sql: &str) -> Flow {
        self.check()?;
        Ok(self.connection().execute_batch(sql)?)
    }

    fn begin(&mut self, is_read_only: bool) -> rusqlite::Result<()> {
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

    fn refuse_writes(&mut self) -> rusqlite::Result<()> {
        if self.read_only_at.is_none() {
            self.is_always_read_only =
                self.connection()
                    .pragma_query_value(None, "query_only", |row| row.get(0))?;
            self.read_only_at = Some(self.level);
        }
        self.connection().execute_batch("PRAGMA query_only = ON")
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

    fn close_or_give_up(&mut self, level: usize, sql: &str) {
        if self.close_to(level, sql).is_err() {
            self.health.mark_rollback_only(IN_DOUBT);
        }
    }
}

/// Leaves the connection outside any transaction, and as its owner had set it.
impl Drop for RusqliteTransaction {
    fn drop(&mut self) {
        self.set_commit_hook(None);
        let connection = self.turn.connection();
        if !connection.is_autocommit() {
            let _ = connection.execute_batch("ROLLBACK");
        }
        if self.read_only_at.is_some() && !self.is_always_read_only {
            let _ = connection.execute_batch("PRAGMA query_only = OFF");
        }
    }
}

impl driver::Connection for RusqliteTransaction {
    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>> {
        let checked = self.check().map_err(|refusal| refusal.to_string().into());
        Box::pin(ready(
            checked.and_then(|()| fetch(self.connection(), statement)),
        ))
    }

    fn commit(mut self: Box<Self>) -> BoxFuture<'static, CommitOutcome> {
        self.set_commit_hook(None);
        let committed = self.execute("COMMIT");
        Box::pin(ready(committed.map_or_else(CommitOutcome::Refused, |()| {
            CommitOutcome::Committed
        })))
    }

    fn roll_back(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(ready(()))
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
                Ok(self.refuse_writes()?)
            }
        })))
    }

    fn release_to(&mut self, level: usize) -> BoxFuture<'_, Flow> {
        Box::pin(ready(self.close_to(level, "RELEASE cmdx")))
    }

    fn keep_to(&mut self, level: usize) {
        self.close_or_give_up(level, "RELEASE cmdx");
    }

    fn roll_back_to(&mut self, level: usize) {
        self.close_or_give_up(level, "ROLLBACK TO cmdx; RELEASE cmdx");
    }
}
