//! Where the jobs, the undos and the markers of one database are kept.

use std::any::Any;
use std::sync::Arc;

use super::table::{BATCH, Table};
use futures_util::future::BoxFuture;

/// A pool that can hold jobs.
#[diagnostic::on_unimplemented(
    message = "`Jobs` cannot use a `{Self}`",
    note = "it takes a `SqlitePool` or a `PgPool`, with cmdx's `apalis-sqlite` or `apalis-postgres` feature"
)]
pub trait Source: Sync {
    #[doc(hidden)]
    fn open(&self) -> BoxFuture<'_, sqlx::Result<Arc<Store>>>;
}

/// What differs between databases, apart from their SQL.
pub(super) trait Backend: Send + Sync {
    /// Whether a transaction's pool is on this database.
    fn covers(&self, pool: &dyn Any) -> bool;

    /// Whether the transaction that took this lock has ended for good, so that its markers show if it
    /// has committed.
    fn has_ended(&self, lock: i64) -> BoxFuture<'_, sqlx::Result<bool>>;

    /// Deletes these markers and their jobs, so that no crash leaves a job without its marker.
    fn delete_marked<'a>(
        &'a self,
        store: &'a Store,
        ids: &'a [String],
    ) -> BoxFuture<'a, sqlx::Result<()>>;
}

/// The tables of one database. None uses a connection of the application's pool, unless the database is
/// in memory: the requests could hold them all, each waiting for its undo to be written.
pub struct Store {
    /// The application's database, with the jobs and the markers.
    pub(super) main: Table,
    /// The undos, if they are in another database.
    pub(super) undo_file: Option<Table>,
    /// The undos, for the operations that write and delete them.
    pub(super) undo_writer: Table,
    pub(super) backend: Box<dyn Backend>,
}

impl Store {
    /// The undos, for the worker.
    pub(super) fn undos(&self) -> &Table {
        self.undo_file.as_ref().unwrap_or(&self.main)
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &Table> {
        [&self.main].into_iter().chain(&self.undo_file)
    }

    /// Deletes a batch of the undos that commits have cancelled, and says whether there may be more.
    pub(super) async fn tidy(&self) -> sqlx::Result<bool> {
        let ids = self.main.markers().await?;
        if !ids.is_empty() {
            self.backend.delete_marked(self, &ids).await?;
        }
        Ok(ids.len() == BATCH)
    }
}
