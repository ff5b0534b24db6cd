//! [`Idempotent`]. Its table is described in `docs/formats.md`.

mod claim;
mod expiry;
mod inputs;
mod lease;
mod record;
mod table;

use std::any::type_name;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use super::internals::{Cause, Key, Kind, StoredValue, Undoing, Until, Watched};
use super::saved::Saved;
use super::setting::require_period;
use crate::TaskData;
use crate::db::driver::Source;
use crate::db::open::OpenTransaction;
use crate::db::rerun;
use crate::db::saga::SagaState;
use crate::prelude::*;
#[cfg(feature = "__sqlx")]
use crate::support::executor::boxed;
use claim::{Claim, settle};
use inputs::Inputs;
use record::{IN_PROGRESS, KeyRecord};

/// Gives a repeated request the answer of its first success, and does not run it again.
///
/// It goes inside [`Transaction`](super::Transaction), and stores the answer in that transaction: the
/// value, the outputs, the reason and the metadata that was written inside this layer. A duplicate gets
/// them back with `replayed: true`; one that races, even from another process, first waits for the original
/// to end. The same key with other inputs (see [`TaskData`]) is rejected with
/// `code: "idempotency_mismatch"`. An input that is `None` does not count, so a deploy may add an optional
/// one to the task.
///
/// A failure stores nothing. A skip is stored if it used the connection or registered an action. A result
/// that JSON cannot bring back is raised as an error. Expired keys are deleted in the background.
///
/// A replay runs nothing inside this layer. So if anything there looks up a typed value from outside, other
/// than the pool that holds the keys, the run raises unless the layer has a [`scope`](Self::scope) or is
/// [`shared`](Self::shared).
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
/// Under [`Saga`](super::Saga) it first commits a lease on the key, which a failure frees once it has been undone. A
/// duplicate waits with no connection, and then replays or starts afresh. A saga whose lease has expired and been
/// taken fails with `code: "expired"`. A `Transaction` of another process that meets a lease does not wait for it.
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
    /// Whether the user has said who may have these answers.
    has_audience: bool,
    ttl: Duration,
    max_wait: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("this idempotency key has been used with other inputs")]
struct KeyReused;

#[derive(Debug, thiserror::Error)]
#[error("it did not run, since another undo has used its idempotency key")]
struct KeyOfAnotherUndo;

#[derive(Debug, thiserror::Error)]
#[error("the idempotency key is empty")]
struct EmptyKey;

#[derive(Debug, thiserror::Error)]
#[error(
    "its key holds an answer of `{0}`, which has the same name: give one of them a `.scope(…)`, or if \
         this task has only moved, write `.scope(\"{1}\")`"
)]
struct Namesake(String, &'static str);

const EARLY: &str = "a step that commits before its saga does cannot be `Idempotent`, since it would be replayed after it \
                     has been undone: give the key to the task that has the `Saga`";

#[middleware(inside = [super::Transaction])]
impl Idempotent {
    /// Runs once for this key. An empty one is rejected with `code: "idempotency_key_empty"`.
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
            has_audience: false,
            ttl: Duration::from_secs(24 * 60 * 60),
            max_wait: Duration::from_secs(5 * 60),
        }
    }

    /// Keeps these keys apart from others. Put the caller in it, so that nobody gets another's answer by
    /// guessing a key.
    ///
    /// The default is the task's name without its path. There, only the very type that stored an answer
    /// can replay it, and any other raises. So before you move or rename a task, name its scope.
    pub fn scope(self, scope: impl Into<String>) -> Self {
        Self {
            scope: Some(scope.into()),
            ..self.shared()
        }
    }

    /// Says that whoever has a key may have its answer, whatever the task takes from the context. It changes
    /// no key.
    pub fn shared(self) -> Self {
        Self {
            has_audience: true,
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
    /// Under `Saga` it covers other processes too, and ends just before the deadline. Under `Transaction` it does not
    /// bound a wait in the database: for another process, or for SQLite's one writer.
    pub fn wait(self, max_wait: Duration) -> Self {
        Self { max_wait, ..self }
    }

    /// Makes the table, or adds the column that `Saga` needs. If both are there, this takes no lock and needs no right to create. Await the
    /// result for a pool, but not for a `SharedConnection`.
    pub fn setup<D: Source>(database: &D) -> D::Done<'_, ()> {
        D::__finish(Box::pin(table::create(database)))
    }

    /// Deletes the keys that have expired now, without waiting for runs to do so, and gives their number. It
    /// is called as [`setup`](Self::setup) is.
    pub fn prune<D: Source>(database: &D) -> D::Done<'_, u64> {
        D::__finish(Box::pin(expiry::delete_all(database)))
    }

    /// Halts if the key has been used. The future is boxed, as `Transaction`'s are.
    fn claim<'a>(
        &'a self,
        cx: &'a mut RunContext,
        inputs: Option<serde_json::Result<Inputs>>,
        task: &'static str,
    ) -> BoxFuture<'a, Flow<Claimed>> {
        Box::pin(async move {
            let (Some(key), Some(inputs)) = (&self.key, inputs) else {
                return Ok(Claimed::NoKey);
            };
            require_period(self.ttl, "time to live")?;
            if key.trim().is_empty() {
                reject!(EmptyKey, code: "idempotency_key_empty");
            }
            let owner = self.scope.is_none().then_some(task);
            let (scope, inputs) = (self.scope.as_deref().unwrap_or(cx.task_name()), inputs?);
            let digest = inputs.digest();
            let (record, earlier) = self.take(cx, scope, key, &digest).await?;
            let Some((earlier, result)) = earlier else {
                let expires_at = now() + self.ttl.as_millis() as i64;
                return Ok(Claimed::New(Claim::new(
                    cx, record, digest, expires_at, owner,
                )));
            };
            if result == IN_PROGRESS {
                return Err(in_progress());
            }
            let mut saved = Saved::read(result.as_bytes());
            if let (Some(own), Some(other)) = (
                owner,
                saved.as_mut().ok().and_then(|saved| saved.task.take()),
            ) && own != other
            {
                return Err(Namesake(other, cx.task_name()).into());
            }
            if !inputs.matches(&earlier) {
                reject!(KeyReused, code: "idempotency_mismatch");
            }
            Ok(Claimed::Earlier(saved?))
        })
    }

    /// Takes the key in this process and then in the table, or finds the digest and the result of its earlier run.
    async fn take(
        &self,
        cx: &mut RunContext,
        scope: &str,
        key: &str,
        digest: &str,
    ) -> Flow<(KeyRecord, Option<(String, String)>)> {
        let saga = SagaState::waiting_for_own_run(cx).filter(|_| !cx.has_transactions());
        let state = match &saga {
            Some(saga) => saga.state(),
            None => Arc::clone(&OpenTransaction::innermost(cx)?.state),
        };
        if state.is_early {
            return Err(EARLY.into());
        }
        let lease = saga.map(|saga| {
            [
                lease::end_of_wait(self.max_wait, saga.deadline),
                saga.deadline,
            ]
        });
        let held = Key {
            layer: "Idempotent",
            source: state.driver.address(),
            scope: scope.to_owned(),
            name: key.to_owned(),
        };
        let is_held = match lease {
            Some([give_up, _]) => held.take(cx, Until::Commit, give_up, true).await.is_some(),
            None => rerun::take_key_or_rerun(cx, held, self.max_wait),
        };
        if !is_held {
            return Err(in_progress());
        }
        let (now, owner) = (now(), lease.map(|_| cx.attempt_key()));
        let mut record = KeyRecord::new(Arc::clone(&state.driver), scope, key, owner);
        let earlier = match (record.shorten(cx, now).await, lease) {
            (Ok(None), Some(times)) => lease::take(&mut record, cx, digest, times).await,
            (Ok(None), None) => {
                record
                    .claim(cx, digest, [now, now + self.ttl.as_millis() as i64])
                    .await
            }
            (earlier, _) => earlier,
        };
        Ok((
            record,
            earlier.inspect_err(|error| rerun_after_race(cx, error))?,
        ))
    }

    /// The inputs to compare, if the run has a key.
    fn inputs<T: TaskData>(&self, task: &T) -> Option<serde_json::Result<Inputs>> {
        self.key.as_ref().map(|_| Inputs::of(task))
    }

    /// Notes what a run with a claim reads from outside, unless the layer knows its audience.
    fn watch<'a>(&self, claim: Option<&Claim>, cx: &'a mut RunContext) -> Watched<'a> {
        Watched::new(cx, claim.filter(|_| !self.has_audience).map(Claim::terms))
    }

    #[cfg(feature = "rusqlite")]
    fn call<T: TaskData + StoredValue>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl Next<T>,
    ) -> Flow {
        use crate::support::executor::at_once;

        let claim =
            at_once(self.claim(cx, self.inputs(task), type_name::<T>()))?.replay(task, cx)?;
        let watched = self.watch(claim.as_ref(), cx);
        let result = next.run(task, watched.cx);
        at_once(settle(claim, &*task, watched, result))
    }

    #[cfg(feature = "__sqlx")]
    async fn call_async<T: TaskData + StoredValue + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        boxed(async move {
            let claiming = self.claim(cx, self.inputs(task), type_name::<T>());
            let claim = claiming.await?.replay(task, cx)?;
            let watched = self.watch(claim.as_ref(), cx);
            let result = next.run(task, watched.cx).await;
            let settling = settle(claim, &*task, watched, result);
            settling.await
        })
        .await
    }
}

fn in_progress() -> Halt {
    crate::__halt!(Failed "A request with this idempotency key is in progress", code: "idempotency_in_progress")
}

enum Claimed {
    NoKey,
    New(Claim),
    Earlier(Saved),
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
            Self::Earlier(saved) => {
                let halt = saved.restore(task, cx, false, "replayed")?;
                if *cx.undoing() == Undoing::FirstTry {
                    cx.leave_unfinished(cx.task_name(), Cause::new(KeyOfAnotherUndo), Kind::Undo);
                }
                halt.map(|()| None)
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

/// Milliseconds since 1970.
fn now() -> i64 {
    let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as i64)
}
