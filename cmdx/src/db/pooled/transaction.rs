//! A pooled sqlx connection, from `BEGIN` until it is clean again.
//!
//! `cx.postgres()` cannot wait, so the savepoint of an abandoned run must be rolled back with no
//! wait either, and only sqlx's own depth counter can queue that. The counter goes wrong when a
//! statement fails or is cancelled. So it is checked before each use, after anything doubtful the
//! transaction can only roll back, and a connection goes back to the pool only once it is seen to be clean.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use sqlx::{Connection as _, Pool, SqlSafeStr};
use sqlx_core::transaction::{TransactionManager, commit_ansi_transaction_sql};
use tokio::time::timeout;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::close_on_drop::CloseOnDrop;
use super::database::SqlxDatabase;
use super::patience::{LONG_PATIENCE, PATIENCE, within};
use super::writer_queue::{Turn, take_turn};
use crate::Flow;
use crate::context::transactional::CommitOutcome;
use crate::db::driver::{Connection, Settings};
use crate::db::health::{Health, IN_DOUBT};
use crate::db::sql::{Columns, SqlError, Statement};

const ENDED_ELSEWHERE: &str = "something else has ended it or one of its savepoints, such as a `COMMIT` \
                               in a script or a cancelled `begin()`";

/// How many errors of abandoned statements to read past before the connection is given up.
const MOST_ERRORS: usize = 16;

/// How long an abandoned statement may go on before it is ended on the server.
const ABANDONED: Duration = Duration::from_millis(250);

/// Limits the wait for a server. A database in the process cannot go silent, and closing it could lose data.
async fn answer_of<DB: SqlxDatabase, V, E: From<sqlx::Error>>(
    limit: Duration,
    statements: impl Future<Output = Result<V, E>>,
) -> Result<V, E> {
    match DB::IS_REMOTE {
        true => within(limit, statements).await,
        false => statements.await,
    }
}

impl<DB: SqlxDatabase> CloseOnDrop<DB> {
    fn depth(&mut self) -> usize {
        DB::TransactionManager::get_transaction_depth(self.connection())
    }

    /// Waits for all that was abandoned or queued.
    async fn drain(&mut self) -> sqlx::Result<()> {
        for _ in 1..MOST_ERRORS {
            if self.connection().ping().await.is_ok() {
                return Ok(());
            }
        }
        self.connection().ping().await
    }

    async fn clean(&mut self, needs_full_rollback: bool, was_read_only: bool) -> sqlx::Result<()> {
        if needs_full_rollback {
            self.drain().await?;
            // On SQLite, the first is ignored if a commit or a rollback was cancelled.
            for _ in 0..=self.depth() {
                DB::TransactionManager::start_rollback(self.connection());
                self.drain().await?;
            }
        }
        DB::TransactionManager::rollback(self.connection()).await?;
        DB::watch(self.connection(), None).await?;
        self.restore(was_read_only).await
    }

    async fn restore(&mut self, was_read_only: bool) -> sqlx::Result<()> {
        if let Some(sql) = DB::READ_WRITE.filter(|_| was_read_only) {
            DB::execute(self.connection(), sql.into_sql_str()).await?;
        }
        if self.depth() == 0 {
            self.hand_back();
        }
        Ok(())
    }
}

pub(crate) struct SqlxTransaction<DB: SqlxDatabase> {
    connection: CloseOnDrop<DB>,
    pool: Pool<DB>,
    turn: Option<Turn>,
    settings: Settings,
    /// The number by which others find it. If it was begun with none, it gets one with the first savepoint.
    mark: Option<i64>,
    health: Arc<Health>,
    level: usize,
    /// Savepoints above `level` whose writes stand, and which have yet to be released.
    kept: usize,
    /// A savepoint above those was rolled back to, which does not release it.
    has_stale: bool,
    /// That rollback is the last statement that was queued, so all before it is to be taken back.
    has_queued_rollback: bool,
    /// Statements may be queued, or abandoned with their errors unread.
    is_dirty: bool,
    /// The level of the savepoint that refuses writes, or zero for the transaction.
    read_only_at: Option<usize>,
    /// Whether [`SqlxDatabase::READ_WRITE`] is needed to leave the connection as it was.
    was_read_only: bool,
    /// Whether the transaction is known to be open and sound, as nobody has had it since it was.
    is_verified: bool,
    /// Whether nobody has had the connection since the last savepoint was opened.
    is_savepoint_unused: bool,
}

/// Marks the transaction as rollback-only if a future that holds this is dropped. On success it is forgotten.
struct DoubtOnDrop<'a>(&'a Health);

impl Drop for DoubtOnDrop<'_> {
    fn drop(&mut self) {
        self.0.mark_rollback_only(IN_DOUBT);
    }
}

impl<DB: SqlxDatabase> SqlxTransaction<DB> {
    pub(super) async fn begin(
        pool: &Pool<DB>,
        settings: Settings,
        mark: Option<i64>,
        health: Arc<Health>,
    ) -> sqlx::Result<Self> {
        let turn = match DB::HAS_ONE_WRITER && !settings.is_read_only {
            true => Some(take_turn(pool).await?),
            false => None,
        };
        let mut transaction = Self {
            connection: CloseOnDrop::new(pool.acquire().await?),
            pool: pool.clone(),
            turn,
            settings,
            mark,
            health: Arc::clone(&health),
            level: 0,
            kept: 0,
            has_stale: false,
            has_queued_rollback: false,
            is_dirty: true,
            read_only_at: None,
            was_read_only: false,
            is_verified: true,
            is_savepoint_unused: false,
        };
        answer_of::<DB, _, _>(
            PATIENCE,
            DB::begin(transaction.connection(), pool, settings, mark),
        )
        .await?;
        DB::watch(transaction.connection(), Some(health)).await?;
        if settings.is_read_only {
            transaction.refuse_writes().await?;
        }
        transaction.is_dirty = false;
        Ok(transaction)
    }

    fn connection(&mut self) -> &mut DB::Connection {
        self.connection.connection()
    }

    /// The connection, for statements that are not this type's own.
    pub(crate) fn lend(&mut self) -> Flow<&mut DB::Connection> {
        if DB::IS_REMOTE && self.connection.depth() < 1 + self.level + self.kept {
            self.health.mark_rollback_only(ENDED_ELSEWHERE);
        }
        self.health.check()?;
        (
            self.is_verified,
            self.is_savepoint_unused,
            self.has_queued_rollback,
        ) = (false, false, false);
        Ok(self.connection())
    }

    async fn refuse_writes(&mut self) -> sqlx::Result<()> {
        self.read_only_at.get_or_insert(self.level);
        self.was_read_only = self.was_read_only || !DB::is_read_only(self.connection()).await?;
        DB::execute(self.connection(), DB::READ_ONLY.into_sql_str()).await
    }

    /// Notes that the savepoints above `level` are closed, and allows writes again if one of them
    /// refused writes. One poll is enough to hand SQLite's thread the statement.
    fn lower_to(&mut self, level: usize) {
        (self.level, self.kept, self.is_savepoint_unused) = (level, 0, false);
        if self.read_only_at.take_if(|at| *at > level).is_some()
            && let Some(sql) = DB::READ_WRITE.filter(|_| self.was_read_only)
        {
            DB::execute(self.connection(), sql.into_sql_str()).now_or_never();
        }
    }

    /// Waits for abandoned and queued statements, and checks that the transaction is still as cmdx
    /// left it.
    async fn catch_up(&mut self) -> Flow {
        self.cancel_abandoned().await;
        // SQLite's thread may not yet have got to a rollback that `work` itself queued.
        let depth = 1 + self.level + self.kept;
        if self.is_dirty || self.connection.depth() != depth {
            self.connection.drain().await?;
            self.is_dirty = false;
        }
        self.health.check()?;
        if self.connection.depth() != depth {
            self.health.mark_rollback_only(IN_DOUBT);
        }
        self.health.check()
    }

    /// See [`Connection::end_abandoned_statement`].
    async fn cancel_abandoned(&mut self) {
        let Some(mark) = self
            .mark
            .filter(|_| self.has_queued_rollback && self.health.may_be_busy())
        else {
            return;
        };
        if timeout(ABANDONED, self.connection.drain()).await.is_err() {
            // If the server cannot be reached, the statement is waited for.
            let _ = timeout(8 * ABANDONED, DB::cancel(&self.pool, mark)).await;
            let _ = self.connection.drain().await;
        }
        self.has_queued_rollback = false;
    }

    async fn release(&mut self, level: usize) -> Flow {
        self.catch_up().await?;
        let health = Arc::clone(&self.health);
        while self.level + self.kept > level {
            let doubt = DoubtOnDrop(&health);
            let released = DB::TransactionManager::commit(self.connection()).await;
            mem::forget(doubt);
            released?;
            self.has_stale = false;
            match self.kept.checked_sub(1) {
                Some(kept) => self.kept = kept,
                None => self.level -= 1,
            }
        }
        self.lower_to(level);
        Ok(())
    }

    async fn open(&mut self, is_writable: bool) -> Flow {
        if is_writable && self.kept == 1 && self.is_savepoint_unused {
            // The last attempt left its savepoint as good as new, which saves two round trips.
            (self.level, self.kept) = (self.level + 1, 0);
            return Ok(());
        }
        self.release(self.level).await?;
        self.is_dirty = true;
        if mem::take(&mut self.has_stale) {
            let release = commit_ansi_transaction_sql(self.level + 2);
            let released = DB::execute(self.connection(), release).await;
            if DB::ABORTS {
                released?;
            }
        }
        if self.mark.is_none() {
            self.mark = DB::mark(self.connection.connection(), &self.pool, self.settings);
        }
        // If this is cancelled, sqlx rolls back to the new savepoint.
        self.has_stale = true;
        DB::TransactionManager::begin(self.connection(), None).await?;
        (self.level, self.has_stale) = (self.level + 1, false);
        if !is_writable {
            self.refuse_writes().await?;
        }
        (self.is_dirty, self.is_savepoint_unused) = (false, is_writable);
        Ok(())
    }
}

impl<DB: SqlxDatabase> Connection for SqlxTransaction<DB> {
    fn query(&mut self, statement: Statement) -> BoxFuture<'_, Result<Vec<Columns>, SqlError>> {
        Box::pin(async move {
            let connection = self.lend().map_err(|refusal| refusal.to_string())?;
            Ok(DB::fetch(connection, statement).await?)
        })
    }

    fn note_open(&mut self, is_open: bool) {
        if !is_open {
            self.health.mark_rollback_only(ENDED_ELSEWHERE);
        }
        self.is_verified = is_open;
    }

    /// A `SAVEPOINT` that fails in a spoiled transaction would make sqlx lose count of the others, one of
    /// which may yet cure it. With none open there is nothing to lose.
    fn is_usable(&mut self) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            if !DB::ABORTS || self.level == 0 || self.is_verified {
                return true;
            }
            self.catch_up().await.is_ok() && DB::is_open(self.connection()).await.is_ok()
        })
    }

    fn end_abandoned_statement(&mut self) -> BoxFuture<'_, ()> {
        Box::pin(self.cancel_abandoned())
    }

    fn prepare_commit(&mut self) -> BoxFuture<'_, Flow> {
        Box::pin(answer_of::<DB, _, _>(LONG_PATIENCE, async move {
            self.is_dirty |= self.health.may_be_busy();
            self.release(0).await?;
            self.is_dirty = true;
            if !self.is_verified {
                // After a failed statement, even one that was ignored, `COMMIT` succeeds and saves nothing.
                let is_open = DB::is_open(self.connection()).await?;
                self.note_open(is_open);
                self.health.check()?;
            }
            DB::watch(self.connection(), None).await?;
            self.health.check()
        }))
    }

    fn commit(mut self: Box<Self>) -> BoxFuture<'static, CommitOutcome> {
        Box::pin(async move {
            let commit = DB::TransactionManager::commit(self.connection());
            match answer_of::<DB, _, _>(LONG_PATIENCE, commit).await {
                Ok(()) => {
                    let _ = self.connection.restore(self.was_read_only).await;
                    CommitOutcome::Committed
                }
                Err(error) if DB::is_refusal(&error) => {
                    self.roll_back().await;
                    CommitOutcome::Refused(error.into())
                }
                Err(error) => CommitOutcome::Unknown(error.into()),
            }
        })
    }

    fn roll_back(mut self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            // If a statement may still be running, the drop deals with that in the background.
            if !self.health.may_be_busy() {
                let needs_full_rollback = self.is_dirty || self.level + self.kept > 0;
                let clean = self
                    .connection
                    .clean(needs_full_rollback, self.was_read_only);
                let _ = answer_of::<DB, _, _>(PATIENCE, clean).await;
            }
        })
    }

    fn level(&self) -> usize {
        self.level
    }

    fn is_only_writer(&self) -> bool {
        DB::HAS_ONE_WRITER && self.read_only_at.is_none()
    }

    fn open_savepoint(&mut self, is_writable: bool) -> BoxFuture<'_, Flow> {
        Box::pin(async move {
            self.open(is_writable)
                .await
                .inspect_err(|_| self.health.mark_rollback_only(IN_DOUBT))
        })
    }

    fn release_to(&mut self, level: usize) -> BoxFuture<'_, Flow> {
        Box::pin(self.release(level))
    }

    fn keep_to(&mut self, level: usize) {
        let kept = self.level.saturating_sub(level);
        (self.level, self.kept) = (self.level - kept, self.kept + kept);
    }

    fn roll_back_to(&mut self, level: usize) {
        if level < self.level {
            // sqlx rolls back one level too many when a `begin()` of the user's is cancelled.
            let open = match DB::IS_REMOTE {
                true => self.connection.depth().saturating_sub(1),
                false => self.level + self.kept,
            };
            for _ in level..open {
                DB::TransactionManager::start_rollback(self.connection());
            }
            (self.has_stale, self.has_queued_rollback, self.is_dirty) = (true, true, true);
            self.lower_to(level);
        }
    }
}

impl<DB: SqlxDatabase> Drop for SqlxTransaction<DB> {
    fn drop(&mut self) {
        let (was_read_only, turn) = (self.was_read_only, self.turn.take());
        if let Some(mut connection) = self.connection.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move {
                let _turn = turn;
                let clean = connection.clean(true, was_read_only);
                match DB::IS_REMOTE {
                    // The connection is then closed, and the server ends what it was running.
                    true => _ = timeout(ABANDONED, clean).await,
                    false => _ = clean.await,
                }
            });
        }
    }
}
