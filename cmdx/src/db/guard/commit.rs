//! Ending the transaction that a layer has begun, and all that must hold before it commits.

use std::sync::Arc;

use super::TransactionGuard;
use crate::Flow;
use crate::context::deadline::Limited;
use crate::context::transactional::{Close, CommitOutcome};
use crate::db::driver::Connection;
use crate::db::open::{Transactions, find};
use crate::db::saga::SagaState;
use crate::support::waiting::lock;

const NO_UNDO: &str = "this step would commit before its saga does, and has registered no undo: register one, make its \
                       `Transaction` `read_only`, or run it after `cx.begin_transaction()`";

impl TransactionGuard<'_> {
    pub(super) async fn end_own(&mut self, commits: bool) -> Flow {
        self.follow_saga();
        let allowed = match commits {
            true => self.allow_commit().await,
            false => Ok(()),
        };
        let has_nothing_to_save = self.waiting_saga().is_some();
        let connection = self.take_own();
        if !commits || allowed.is_err() {
            if let Some(connection) = connection {
                connection.roll_back().await;
            }
            lock(&self.state.writes).end(false);
            // The undo actions of failed steps have waited for this rollback.
            if !self.cx.has_transactions() && self.cx.resume_deferred() {
                self.cx
                    .undo_discarded(!self.state.driver.is_blocking())
                    .await;
            }
            return allowed;
        }
        if has_nothing_to_save {
            self.check_locks(None).await?;
            self.cx
                .apply_commit_outcome(&CommitOutcome::Committed, true);
            return Ok(());
        }
        let mut connection = connection
            .ok_or("the transaction's connection is with an action that is still running")?;
        if let Err(error) = self.prepare_commit(&mut *connection).await {
            connection.roll_back().await;
            return Err(error);
        }
        let outcome = self.commit.insert(self.state.commit(connection)).await;
        self.commit = None;
        self.cx
            .apply_commit_outcome(&outcome, self.state.is_decisive);
        match outcome {
            CommitOutcome::Committed => {
                lock(&self.state.writes).end(true);
                self.close_savepoints(Close::Keep);
                Ok(())
            }
            CommitOutcome::Refused(error) | CommitOutcome::Unknown(error) => Err(error),
        }
    }

    /// Fails unless the commit would save all, the operation still has its locks, and no worker has one of its undos.
    async fn prepare_commit(&mut self, connection: &mut dyn Connection) -> Flow {
        connection.prepare_commit().await?;
        let driver = &*self.state.driver;
        if let Ok(operation) = &self.state.operation {
            (operation.cancel_undos)(driver, connection, self.cx.records_to_cancel()).await?;
        }
        self.check_locks(Some(connection)).await
    }

    async fn check_locks(&mut self, connection: Option<&mut dyn Connection>) -> Flow {
        #[cfg(feature = "postgres")]
        if !self.state.driver.is_blocking() {
            use crate::db::drivers::postgres::lock::{check_all, held_by};

            let is_on_postgres = self.state.driver.dialect() == crate::db::sql::Dialect::Postgres;
            return check_all(held_by(self.cx), connection.filter(|_| is_on_postgres)).await;
        }
        let _ = connection;
        Ok(())
    }

    /// The layer's saga, while its transaction is not open.
    fn waiting_saga(&mut self) -> Option<Arc<SagaState>> {
        self.saga.clone().filter(|saga| !saga.is_open(self.cx))
    }

    /// Fails if the layer's own transaction may not commit. A saga that has undos to cancel begins its own now.
    async fn allow_commit(&mut self) -> Flow {
        if let Some(saga) = self.waiting_saga() {
            self.state = saga.renew();
        }
        self.undo_before_commit().await?;
        if let Some(saga) = self.waiting_saga()
            && !self.cx.records_to_cancel().is_empty()
        {
            let begun = saga.begin(self.cx).await;
            self.follow_saga();
            return begun;
        }
        let open = find(Transactions::of(self.cx), &self.state);
        let may_have_written =
            open.is_some_and(|open| open.use_count() > 0) && !self.state.settings.is_read_only;
        if self.state.is_early && may_have_written && !self.cx.has_undo() {
            return Err(NO_UNDO.into());
        }
        Ok(())
    }

    /// Runs the undo actions that have waited for this moment, and fails if the layer's own
    /// transaction may not commit.
    async fn undo_before_commit(&mut self) -> Flow {
        let injected = self
            .cx
            .check_injected_failure(format_args!("at the commit of {}", self.cx.task_name()));
        injected.map_err(|failure| failure.to_string())?;
        lock(&self.state.writes).check_keep(0)?;
        self.state.health.check()?;
        if self.cx.resume_deferred() {
            let limited = Limited::as_before(self.cx);
            if !limited
                .cx
                .undo_discarded(!self.state.driver.is_blocking())
                .await
                && let Some(passed) = limited.cx.times().passed_deadline()
            {
                return Err(passed.into());
            }
        }
        self.state.health.check()
    }
}
