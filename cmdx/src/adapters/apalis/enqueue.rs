//! Writing a job in the open transaction.

use std::any::TypeId;

use apalis_core::task::builder::TaskBuilder;
use serde::Serialize;

use super::Job;
use crate::middleware::SqlxTransaction;
use crate::support::executor::BoxFuture;
use crate::{AsyncTask, Flow, RunContext};

impl RunContext {
    /// Writes a [`Job`] for this queue in the open transaction, so that the job exists exactly if
    /// the commit does, and survives a crash. It carries this run's correlation id.
    ///
    /// apalis's tables must be in that database. Needs the `apalis-sqlite` or `apalis-postgres`
    /// feature.
    ///
    /// ```
    /// # #[cfg(feature = "apalis-sqlite")]
    /// # tokio::runtime::Runtime::new()?.block_on(async {
    /// use cmdx::{middleware::Transaction, prelude::*};
    ///
    /// #[task]
    /// #[derive(serde::Serialize, serde::Deserialize)]
    /// struct Welcome { user: u64 }
    ///
    /// #[task]
    /// impl Welcome {
    ///     async fn work(&mut self) {}
    /// }
    ///
    /// #[task]
    /// struct SignUp;
    ///
    /// #[task]
    /// impl SignUp {
    ///     register!(middleware, Transaction);
    ///
    ///     async fn work(&mut self, cx: &mut RunContext) -> Flow {
    ///         cx.enqueue("welcome", Welcome { user: 7 }).await
    ///     }
    /// }
    ///
    /// let pool = sqlx::SqlitePool::connect("sqlite::memory:").await?;
    /// apalis_sqlite::SqliteStorage::setup(&pool).await?;
    /// assert!(SignUp.execute_in(RunContext::new().with(pool)).await?.is_success());
    /// # Ok::<(), Box<dyn std::error::Error>>(()) })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// If no transaction is open, the task cannot be serialized, or the database refuses.
    pub fn enqueue<'a>(
        &'a mut self,
        queue: &'a str,
        task: impl AsyncTask + Serialize,
    ) -> BoxFuture<'a, Flow> {
        let mut job = Job::new(task);
        if let Some(id) = self.correlation_id() {
            job = job.with_correlation_id(id);
        }
        let payload = serde_json::to_vec(&job);
        Box::pin(async move {
            let (row, driver) = (
                TaskBuilder::new(payload?).build(),
                self.innermost_transaction()?.state.driver,
            );
            #[cfg(feature = "apalis-sqlite")]
            if driver == TypeId::of::<SqlxTransaction<sqlx::Sqlite>>() {
                return Ok(
                    apalis_sqlite::queries::push_tasks(self.sqlite()?, queue, &[row]).await?,
                );
            }
            #[cfg(feature = "apalis-postgres")]
            if driver == TypeId::of::<SqlxTransaction<sqlx::Postgres>>() {
                let pushed =
                    apalis_postgres::queries::push_tasks(self.postgres()?, queue, vec![row]);
                return match pushed.await {
                    // apalis's own type would hide this from a retry policy.
                    Err(apalis_postgres::Error::Database(error)) => Err(error.into()),
                    other => Ok(other?),
                };
            }
            Err("`enqueue` needs a transaction on the database of cmdx's `apalis-sqlite` or `apalis-postgres` feature".into())
        })
    }
}
