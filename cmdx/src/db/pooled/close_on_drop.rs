//! A pooled connection whose state is in doubt until its holder says otherwise.

use sqlx::Database;
use sqlx::pool::PoolConnection;

/// A pooled connection that is closed when it is dropped, unless it has been handed back to the pool.
/// The server then rolls back whatever was open.
pub(crate) struct CloseOnDrop<DB: Database>(Option<PoolConnection<DB>>);

impl<DB: Database> CloseOnDrop<DB> {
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
        self.0 = None;
    }

    /// Moves the connection out, unless it has been handed back.
    pub(crate) fn take(&mut self) -> Option<Self> {
        self.0.take().map(Self::new)
    }
}

impl<DB: Database> Drop for CloseOnDrop<DB> {
    fn drop(&mut self) {
        self.0.take().map(PoolConnection::detach);
    }
}
