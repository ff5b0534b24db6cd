//! A pooled connection whose state is in doubt until its holder says otherwise.

use sqlx::pool::PoolConnection;

use super::database::SqlxDatabase;
use super::patience::PATIENCE;

/// A pooled connection that is closed when it is dropped, unless it has been handed back to the pool.
/// The server then rolls back whatever was open.
pub(crate) struct CloseOnDrop<DB: SqlxDatabase>(Option<PoolConnection<DB>>);

impl<DB: SqlxDatabase> CloseOnDrop<DB> {
    pub(crate) fn new(connection: PoolConnection<DB>) -> Self {
        Self(Some(connection))
    }

    pub(crate) fn connection(&mut self) -> &mut DB::Connection {
        self.0
            .as_mut()
            .expect("it is handed back only as its holder ends")
    }

    /// Gives the connection back to its pool, once it is known to be outside any transaction.
    pub(crate) fn hand_back(&mut self) {
        // sqlx tests a connection that comes back, and would wait for ever for one that has gone silent.
        if let Some(mut connection) = self.0.take().filter(|_| DB::IS_REMOTE)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(tokio::time::timeout(PATIENCE, connection.return_to_pool()));
        }
    }

    /// Moves the connection out, unless it has been handed back.
    pub(crate) fn take(&mut self) -> Option<Self> {
        self.0.take().map(Self::new)
    }
}

impl<DB: SqlxDatabase> Drop for CloseOnDrop<DB> {
    fn drop(&mut self) {
        self.0.take().map(PoolConnection::detach);
    }
}
