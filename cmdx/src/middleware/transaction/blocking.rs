//! Transactions through rusqlite.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rusqlite::Connection;

use super::{IN_DOUBT, Source, commits, not_open};
use crate::{Flow, RunContext, Status};

/// A rusqlite connection that runs take turns with, for [`Transaction`](super::Transaction).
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
pub struct SharedConnection(Arc<Mutex<Option<Connection>>>);

impl SharedConnection {
    /// Shares this connection.
    pub fn new(connection: Connection) -> Self {
        Self(Arc::new(Mutex::new(Some(connection))))
    }

    /// Uses the connection outside any run.
    ///
    /// # Panics
    /// If a layer threw away the context that held the connection.
    pub fn with<R>(&self, action: impl FnOnce(&mut Connection) -> R) -> R {
        action(self.lock().as_mut().expect(LOST))
    }

    fn lock(&self) -> MutexGuard<'_, Option<Connection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

const LOST: &str = "the connection was lost with a run's context";

impl Source for SharedConnection {}

impl RunContext {
    /// The connection of the open rusqlite transaction. See [`SharedConnection`].
    ///
    /// # Errors
    /// If none is open.
    #[cfg(feature = "rusqlite")]
    pub fn rusqlite(&mut self) -> Flow<&Connection> {
        Ok(self.require_mut::<Open>().map_err(not_open)?.connection())
    }
}

/// The typed value that holds the connection during a transaction.
struct Open {
    home: SharedConnection,
    /// Never locked: it only makes the value `Sync`.
    connection: Mutex<Connection>,
    is_in_doubt: bool,
}

impl Open {
    fn connection(&mut self) -> &Connection {
        self.connection
            .get_mut()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

/// A transaction or savepoint, which rolls back when dropped unless it has committed.
struct Level<'a> {
    cx: &'a mut RunContext,
    /// For the outermost: where the connection goes back to, and the value that it hid.
    outermost: Option<(MutexGuard<'a, Option<Connection>>, Option<Open>)>,
    is_open: bool,
}

pub(super) fn run(
    home: &SharedConnection,
    cx: &mut RunContext,
    inside: impl FnOnce(&mut RunContext) -> Flow<Status>,
) -> Flow {
    let mut level = Level::begin(home, cx)?;
    let result = inside(level.cx);
    if commits(&result) {
        level.commit()?;
    }
    result.map(drop)
}

impl<'a> Level<'a> {
    fn begin(home: &'a SharedConnection, cx: &'a mut RunContext) -> Flow<Self> {
        let mut outermost = None;
        if !cx
            .get::<Open>()
            .is_some_and(|open| Arc::ptr_eq(&open.home.0, &home.0))
        {
            let mut slot = home.lock();
            let connection = Mutex::new(slot.take().ok_or(LOST)?);
            let hidden = cx.insert(Open {
                home: home.clone(),
                connection,
                is_in_doubt: false,
            });
            outermost = Some((slot, hidden));
        }
        let mut level = Self {
            cx,
            outermost,
            is_open: false,
        };
        level.execute("BEGIN IMMEDIATE", "SAVEPOINT cmdx")?;
        level.is_open = true;
        Ok(level)
    }

    fn commit(&mut self) -> Flow {
        if self.cx.get::<Open>().is_some_and(|open| open.is_in_doubt) {
            return Err(IN_DOUBT.into());
        }
        self.execute("COMMIT", "RELEASE cmdx")?;
        self.is_open = false;
        Ok(())
    }

    fn execute(&mut self, outermost: &str, nested: &str) -> Flow {
        let statement = if self.outermost.is_some() {
            outermost
        } else {
            nested
        };
        Ok(self.cx.rusqlite()?.execute_batch(statement)?)
    }
}

impl Drop for Level<'_> {
    fn drop(&mut self) {
        if self.is_open
            && self
                .execute("ROLLBACK", "ROLLBACK TO cmdx; RELEASE cmdx")
                .is_err()
            && let Some(open) = self.cx.get_mut::<Open>()
        {
            open.is_in_doubt = true;
        }
        if let Some((mut slot, hidden)) = self.outermost.take() {
            let own = self
                .cx
                .remove::<Open>()
                .map(|open| open.connection.into_inner());
            *slot = own.map(|connection| connection.unwrap_or_else(PoisonError::into_inner));
            hidden.map(|hidden| self.cx.insert(hidden));
        }
    }
}
