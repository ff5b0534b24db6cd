//! [`Idempotent`]. Its table is described in `docs/formats.md`.

mod default_scope;
mod inputs;
mod record;
mod table;

use std::time::{Duration, SystemTime};

use super::internals::{ActionId, Cause, Key, Kind, Undoing};
use super::saved;
use super::setting::require_period;
use crate::TaskData;
use crate::db::driver::Source;
use crate::db::open::OpenTransaction;
use crate::db::rerun;
use crate::middleware::internals::StoredValue;
use crate::prelude::*;
#[cfg(feature = "__sqlx")]
use crate::support::executor::boxed;
use futures_util::future::BoxFuture;
use inputs::Inputs;
use record::KeyRecord;

/// Gives a repeated request the answer of its first success, and does not run it again.
///
/// It goes inside [`Transaction`](super::Transaction), and stores a success's value and outputs in
/// that transaction. A duplicate gets them back as a success with `replayed: true`; one that races,
/// even from another process, first waits for the original to end. The same key with other inputs
/// (see [`TaskData`]) is rejected with `code: "idempotency_mismatch"`. An input that is `None` does not
/// count, so a deploy may add an optional one to the task. A failure or a skip stores nothing.
/// A result that JSON cannot bring back is raised as an error.
///
/// A replay runs nothing inside this layer, and so no callback, not even `before_execution`. Put
/// authorization in a middleware outside it, and put the caller in the [`scope`](Self::scope).
///
/// A key stays taken until the operation has committed, or its undo actions have ended. A duplicate in
/// the same process [waits](Self::wait) for that with no connection and no lock: its
/// `Transaction` rolls back, and begins again once the key is free. That
/// never runs a `work` twice: a step whose key is taken, in a transaction of its parent's, fails at once
/// with `code: "idempotency_in_progress"`. So does a sync step of an async run, which would block the thread.
///
/// A step with its own `Transaction`, under a parent with none, commits by itself. If it is undone
/// later, its key is freed, provided that its `work` ran in this operation, it registered an undo, and
/// all its undos succeeded. Its own rows and jobs stay: removing those is its undo's business.
///
/// On Postgres the table is the one that the `search_path` shows as this layer starts, and `work` may
/// change the path with `SET LOCAL`. A plain `SET` would stay on the pooled connection, and lead
/// later runs to another table.
///
/// Needs the `sqlite`, `postgres` or `rusqlite` feature.
///
/// ```
/// # #[cfg(feature = "sqlite")]
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// use cmdx::middleware::{Idempotent, Transaction};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Pay { key: String, cents: u32 }
///
/// #[task]
/// impl Pay {
///     register!(middleware, Transaction);
///     register!(middleware, Idempotent, with: |task| Idempotent::key(&task.key));
///     async fn work(&mut self) -> Flow<u32> { Ok(self.cents) }
/// }
///
/// let pool = sqlx::SqlitePool::connect("sqlite::memory:").await?;
/// Idempotent::setup(&pool).await?;
/// let pay = |cents| Pay { key: "order-7".into(), cents }.execute_in(RunContext::new().with(pool.clone()));
///
/// assert_eq!(pay(500).await?.into_value()?, 500);
/// assert_eq!(pay(500).await?.metadata()["replayed"], true);
/// assert_eq!(pay(900).await?.code(), Some("idempotency_mismatch"));
/// assert_eq!(Idempotent::prune(&pool).await?, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Idempotent {
    key: Option<String>,
    scope: Option<String>,
    ttl: Duration,
    max_wait: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("this idempotency key has been used with other inputs")]
struct KeyReused;

#[derive(Debug, thiserror::Error)]
#[error("it did not run, since another undo has used its idempotency key")]
struct KeyOfAnotherUndo;

/// A key that this run is the first to use.
struct Claim {
    record: KeyRecord,
    digest: String,
    expires_at: i64,
    first_action: ActionId,
}

#[middleware]
impl Idempotent {
    /// Runs once for this key.
    pub fn key(key: impl ToString) -> Self {
        Self::optional_key(Some(key))
    }

    /// [`key`](Self::key), for a caller that may give none, and then runs each time.
    ///
    /// ```
    /// use std::time::Duration;
    /// use cmdx::middleware::Idempotent;
    ///
    /// let layer = Idempotent::optional_key(Some("order-7")).scope("orders").ttl(Duration::from_secs(600));
    /// ```
    pub fn optional_key(key: Option<impl ToString>) -> Self {
        Self {
            key: key.map(|key| key.to_string()),
            scope: None,
            ttl: Duration::from_secs(24 * 60 * 60),
            max_wait: Duration::from_secs(5 * 60),
        }
    }

    /// Keeps these keys apart from others. The default is the task's name without its path, which
    /// survives a move but not a rename. Two tasks of one name share it, as do `Notify<Mail>` and
    /// `Notify<Sms>`, which is logged as a warning. If callers choose the keys, put the account in it.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self {
            scope: Some(scope.into()),
            ..self
        }
    }

    /// How long a key is remembered, on the system's clock; by default a day.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// How long a duplicate waits for a run of this process that has its key; by default five
    /// minutes. It then fails with `code: "idempotency_in_progress"`, which is a 409 over HTTP.
    ///
    /// It does not bound a wait in the database: for another process, or for SQLite's one writer.
    pub fn wait(self, max_wait: Duration) -> Self {
        Self { max_wait, ..self }
    }

    /// Makes the table. If it is there, this takes no lock and needs no right to create. Await the
    /// result for a pool, but not for a `SharedConnection`.
    pub fn setup<D: Source>(database: &D) -> D::Done<'_, ()> {
        D::__finish(Box::pin(table::create(database)))
    }

    /// Deletes the keys that have expired, and gives their number. It is called as
    /// [`setup`](Self::setup) is.
    pub fn prune<D: Source>(database: &D) -> D::Done<'_, u64> {
        D::__finish(Box::pin(table::delete_expired(database, now())))
    }

    /// Halts if the key has been used. The future is boxed, as `Transaction`'s are.
    fn claim<'a>(
        &'a self,
        cx: &'a mut RunContext,
        inputs: Option<serde_json::Result<Inputs>>,
    ) -> BoxFuture<'a, Flow<Claimed>> {
        Box::pin(async move {
            let (Some(key), Some(inputs)) = (&self.key, inputs) else {
                return Ok(Claimed::NoKey);
            };
            require_period(self.ttl, "time to live")?;
            let (scope, inputs) = (self.scope.as_deref().unwrap_or(cx.task_name()), inputs?);
            let (now, digest) = (now(), inputs.digest());
            let held = Key {
                layer: "Idempotent",
                source: OpenTransaction::innermost(cx)?.state.driver.address(),
                scope: scope.to_owned(),
                name: key.clone(),
            };
            if !rerun::take_key_or_rerun(cx, held, self.max_wait) {
                fail!("A request with this idempotency key is in progress", code: "idempotency_in_progress");
            }
            let (mut record, first_action) = (KeyRecord::new(cx, scope, key)?, cx.next_action());
            let expires_at = now + self.ttl.as_millis() as i64;
            let earlier = record.claim(cx, &digest, [now, expires_at]).await;
            match earlier.inspect_err(|error| rerun_after_race(cx, error))? {
                None => Ok(Claimed::New(Claim {
                    record,
                    digest,
                    expires_at,
                    first_action,
                })),
                Some((earlier, result)) if inputs.matches(&earlier) => Ok(Claimed::Earlier(result)),
                Some(_) => reject!(KeyReused, code: "idempotency_mismatch"),
            }
        })
    }

    /// The inputs to compare, if the run has a key.
    fn inputs<T: TaskData>(&self, task: &T, cx: &RunContext) -> Option<serde_json::Result<Inputs>> {
        self.key.as_ref()?;
        if self.scope.is_none() {
            default_scope::note_use(cx.task_name(), std::any::type_name::<T>());
        }
        Some(Inputs::of(task))
    }

    #[cfg(feature = "rusqlite")]
    fn call<T: TaskData + StoredValue>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl Next<T>,
    ) -> Flow {
        use crate::support::executor::at_once;

        let claim = at_once(self.claim(cx, self.inputs(task, cx)))?.replay(task, cx)?;
        let result = next.run(task, cx);
        at_once(settle(claim, &*task, cx, result))
    }

    #[cfg(feature = "__sqlx")]
    async fn call_async<T: TaskData + StoredValue + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        boxed(async move {
            let claiming = self.claim(cx, self.inputs(task, cx));
            let claim = claiming.await?.replay(task, cx)?;
            let result = next.run(task, cx).await;
            let settling = settle(claim, &*task, cx, result);
            settling.await
        })
        .await
    }
}

enum Claimed {
    NoKey,
    New(Claim),
    Earlier(String),
}

impl Claimed {
    fn replay<T: TaskData + StoredValue>(
        self,
        task: &mut T,
        cx: &mut RunContext,
    ) -> Flow<Option<Claim>> {
        match self {
            Self::NoKey => Ok(None),
            Self::New(claim) => Ok(Some(claim)),
            Self::Earlier(result) => {
                saved::restore(task, cx, result.as_bytes(), false)?;
                if *cx.undoing() == Undoing::FirstTry {
                    cx.leave_unfinished(cx.task_name(), Cause::new(KeyOfAnotherUndo), Kind::Undo);
                }
                success!(replayed: true)
            }
        }
    }
}

/// Above read committed, a duplicate that waited for the original cannot see it. Nothing of the
/// task has run yet, so its transaction can safely start again with no retry policy.
fn rerun_after_race(cx: &mut RunContext, error: &Halt) {
    if let Some(error) = error.cause() {
        rerun::request_rerun(cx, error, 3);
    }
}

/// Stores a success in its row, and frees the row of any other end.
fn settle<'a, T: TaskData + StoredValue>(
    claim: Option<Claim>,
    task: &T,
    cx: &'a mut RunContext,
    result: Flow<Status>,
) -> BoxFuture<'a, Flow> {
    let succeeded = claim.is_some() && matches!(result, Ok(Status::Success));
    let text = succeeded.then(|| saved::save(task, cx));
    Box::pin(async move {
        let Some(claim) = claim else {
            return result.map(drop);
        };
        if let Some(text) = text {
            claim
                .record
                .store(cx, &claim.digest, &text?, claim.expires_at)
                .await?;
            return free_after_undo(claim, cx);
        }
        let (depth, open) = (cx.depth(), OpenTransaction::innermost(cx)?);
        let driver = std::sync::Arc::clone(&open.state.driver);
        let is_rolled_back = !matches!(result, Ok(Status::Skipped)) && open.is_entered_at(depth);
        if claim.record.is_claimed() && !is_rolled_back {
            // A row with no result counts as free anyway, but a conflict must run the transaction again.
            let is_conflict =
                |error: &Halt| error.cause().is_some_and(|error| driver.is_conflict(error));
            claim
                .record
                .free(cx)
                .await
                .err()
                .filter(is_conflict)
                .map_or(Ok(()), Err)?;
        }
        result.map(drop)
    })
}

/// If the row may be committed before the whole operation is, has it deleted once the run is undone.
/// Otherwise a repeated run would be replayed as a success although its effects were taken back.
fn free_after_undo(claim: Claim, cx: &mut RunContext) -> Flow {
    let depth = cx.depth();
    if let Some(write) = OpenTransaction::innermost(cx)?.track_early_write(depth) {
        let body = claim
            .record
            .free_later(move || write.stands() == Some(true));
        cx.after_undo(claim.first_action, "freeing an idempotency key", body);
    }
    Ok(())
}

/// Milliseconds since 1970.
fn now() -> i64 {
    let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as i64)
}
