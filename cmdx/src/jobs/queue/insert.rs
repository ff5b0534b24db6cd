//! Adding a job to apalis's table.

use std::sync::Mutex;

use ulid::{Generator, Ulid};

use super::notify;
use super::phrases::{Phrases, milliseconds, unique_lock};
use super::table::{UNDO_QUEUES, UNIQUE};
use crate::db::open::OpenTransaction;
use crate::db::sql::{Argument, Dialect, Statement};
use crate::jobs::engine::NewJob;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};

/// A new id, which sorts after those that this process made before.
pub(super) fn new_id() -> String {
    static IDS: Mutex<Generator> = Mutex::new(Generator::new());
    let id = lock(&IDS).generate().ok();
    id.unwrap_or_else(Ulid::generate).to_string()
}

/// The statement that adds the job as it is, with its key as `$4`. `end` follows its `SELECT`.
pub(super) fn statement(id: &str, job: &NewJob, dialect: Dialect, end: &str) -> Statement {
    let Phrases {
        jobs,
        no_metadata,
        after,
        ..
    } = Phrases::of(dialect);
    Statement(
        format!(
            "INSERT INTO {jobs} (id, job_type, job, idempotency_key, max_attempts, run_at, metadata)
            SELECT $1, $2, $3, $4, $5, {}, {no_metadata} {end}",
            after("$6")
        ),
        vec![
            id.into(),
            job.queue.as_str().into(),
            Argument::Bytes(job.payload.clone().into_bytes()),
            Argument::Text(job.key.clone()),
            Argument::Number(job.attempts.min(i32::MAX as u32).into()),
            Argument::Number(milliseconds(job.delay)),
        ],
    )
}

/// Adds the job in the open transaction, unless one with its key is waiting.
pub(in crate::jobs) async fn add(cx: &mut RunContext, mut job: NewJob) -> Flow {
    if UNDO_QUEUES.contains(&&*job.queue) {
        return Err(format!("the queue `{}` is cmdx's own", job.queue).into());
    }
    let (open, id) = (OpenTransaction::innermost(cx)?, new_id());
    let dialect = open.state.driver.dialect();
    job.key = job.key.map(|digest| format!("{UNIQUE}{digest}"));
    match (dialect, &job.key) {
        (_, None) => _ = open.query(statement(&id, &job, dialect, "")).await?,
        // No worker can start the waiting job while this transaction has the write lock.
        (Dialect::Sqlite, _) => {
            _ = open
                .query(statement(
                    &id,
                    &job,
                    dialect,
                    "WHERE true ON CONFLICT DO NOTHING",
                ))
                .await?
        }
        (Dialect::Postgres, Some(key)) => {
            if !add_unless_taken(open, &id, &job).await? {
                // The waiting job must not start before this commit. If it already has, its key is free again.
                let hold = format!(
                    "SELECT CAST(pg_advisory_xact_lock_shared({}) AS TEXT)",
                    unique_lock("$1")
                );
                open.query(Statement(hold, vec![key.as_str().into()]))
                    .await?;
                add_unless_taken(open, &id, &job).await?;
            }
        }
    }
    if dialect == Dialect::Postgres && job.delay.is_zero() {
        notify::after_commit(&open.state, job.queue, id);
    }
    Ok(())
}

/// Says whether it has added the job on Postgres. Above `READ COMMITTED`, `ON CONFLICT` fails the transaction if its
/// snapshot does not show the other row. So there a savepoint takes back a plain insert instead.
async fn add_unless_taken(open: &mut OpenTransaction, id: &str, job: &NewJob) -> Flow<bool> {
    const IS_LAX: &str = "current_setting('transaction_isolation') LIKE 'read %'";
    let plain = |sql: &str| Statement(sql.into(), Vec::new());
    let mut lax = statement(
        id,
        job,
        Dialect::Postgres,
        &format!("WHERE {IS_LAX} ON CONFLICT DO NOTHING RETURNING id"),
    );
    lax.0 = format!(
        "WITH added AS ({}) SELECT (SELECT id FROM added) WHERE {IS_LAX}",
        lax.0
    );
    if let Some(row) = open.query(lax).await?.first() {
        return Ok(!row.bytes(0).is_empty());
    }
    open.query(plain("SAVEPOINT cmdx_unique")).await?;
    let is_added = match open.query(statement(id, job, Dialect::Postgres, "")).await {
        Err(halt)
            if let Some(sqlx::Error::Database(error)) = halt.downcast_ref()
                && error.is_unique_violation() =>
        {
            open.query(plain("ROLLBACK TO cmdx_unique"))
                .await
                .map(|_| false)?
        }
        result => result.map(|_| true)?,
    };
    open.query(plain("RELEASE cmdx_unique"))
        .await
        .map(|_| is_added)
}
