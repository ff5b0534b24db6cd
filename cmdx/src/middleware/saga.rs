//! [`Saga`].

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::internals::{Limited, run_within};
use super::setting::require;
use super::transaction::{Transaction, runs_again};
use crate::db::driver::{Isolation, Source};
use crate::db::guard::TransactionGuard;
use crate::db::rerun::Reruns;
use crate::prelude::*;
use crate::support::{clock, executor::boxed};

/// Takes the place of [`Transaction`] in an async task that calls another service, and holds no connection while it
/// waits for that. Needs the `sqlite` or `postgres` feature.
///
/// It is a time limit that never cuts a commit short, and a `Transaction` that begins at
/// [`cx.begin_transaction()`](RunContext::begin_transaction), or else at the end if there is anything to store.
///
/// ```
/// # #[cfg(feature = "sqlite")]
/// # tokio::runtime::Runtime::new()?.block_on(async {
/// use cmdx::{middleware::Saga, prelude::*};
///
/// #[task]
/// struct Checkout;
///
/// #[task]
/// impl Checkout {
///     register!(middleware, Saga::secs(30));
///
///     async fn work(&mut self, cx: &mut RunContext) -> Flow {
///         cx.on_undo(|| println!("refund"));
///         println!("charge the card, with no connection held");
///         cx.begin_transaction().await?;
///         sqlx::query("CREATE TABLE orders (id INTEGER)").execute(cx.sqlite()?).await?;
///         Ok(())
///     }
/// }
///
/// let pool = sqlx::SqlitePool::connect("sqlite::memory:").await?;
/// assert!(Checkout.execute_in(RunContext::new().with(pool)).await?.is_success());
/// # Ok::<(), Box<dyn std::error::Error>>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # What can happen before `begin_transaction`?
///
/// - `cx.postgres()`, `cx.sqlite()` and `enqueue` fail, with an error that names that call.
/// - `on_undo_durably` works, in any step, join or batch. A worker first looks at the undo `undo_delay` after the
///   saga's deadline, and if it takes one, the saga fails at its commit with `code: "expired"`.
/// - A step with a `Transaction` of its own is an *early step*: it commits at once, and others see its writes. If it
///   has used its connection, it must be `read_only`, have a `rollback` or register an undo, or it fails before its
///   commit. It cannot have `Idempotent`. Undo tasks and commit actions are free of both rules.
///
/// # What if an attempt is discarded?
///
/// If it had begun the transaction, all of that is rolled back, and the next attempt begins another. A conflict that a
/// retry policy matches undoes the whole saga, and runs it again within the same time limit. After a last commit of
/// unknown fate the process neither undoes the saga nor runs it again, and a worker decides its durable undos.
///
/// # How does it go with other layers?
///
/// - It counts as a `Transaction` for `inside`, `outside`, `after:` and `before:`.
/// - [`Idempotent`](super::Idempotent) inside it first commits a lease on its key, and stores the answer in the last
///   transaction.
/// - A `Transaction` of the same task, inside it and on its database, begins its transaction.
/// - In a nested run, or inside an open transaction, it is a time limit and a plain `Transaction`.
///
/// So this does not compile, just as it would not with `Transaction`:
///
/// ```compile_fail,E0080
/// use cmdx::{middleware::{Idempotent, Saga}, prelude::*};
///
/// #[task]
/// struct Pay;
///
/// #[task]
/// impl Pay {
///     register!(middleware, Idempotent::key("order-7"));
///     register!(middleware, Saga::secs(30));
///     async fn work(&mut self) {}
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Saga {
    limit: Duration,
    transaction: Transaction,
}

#[middleware(counts_as = [Transaction])]
impl Saga {
    /// A saga with this time limit, on the context's pool.
    pub fn new(limit: Duration) -> Self {
        Self {
            limit,
            transaction: Transaction::default(),
        }
    }

    /// A limit in seconds.
    pub fn secs(seconds: u64) -> Self {
        Self::new(Duration::from_secs(seconds))
    }

    /// A limit in milliseconds.
    pub fn millis(milliseconds: u64) -> Self {
        Self::new(Duration::from_millis(milliseconds))
    }

    /// Uses this pool rather than the context's.
    #[must_use]
    pub fn database(mut self, pool: impl Source) -> Self {
        self.transaction.driver = Some(Arc::new(pool));
        self
    }

    /// Begins the last transaction at this level. See [`Transaction::isolation`].
    #[must_use]
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self {
            transaction: self.transaction.isolation(isolation),
            ..self
        }
    }

    async fn call_async<T: Task + Send, N: AsyncNext<T>>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: N,
    ) -> Flow {
        boxed(async move {
            require(!self.limit.is_zero(), "limit", "above zero")?;
            let mut whole = Limited::new(cx, self.limit, None);
            whole.bound_actions(None);
            let cx = &mut *whole.cx;
            let (deadline, mut reruns) =
                (cx.deadline().unwrap_or_else(clock::now), Reruns::new(cx));
            loop {
                let mut request = self.transaction.request(cx, false)?;
                request.deadline = Some(deadline);
                // A nested saga waits for its connection here, before anything can cancel the layers inside.
                let late = clock::sleep(clock::until(deadline));
                let guard = match select(TransactionGuard::begin(cx, request, &reruns), late).await
                {
                    Either::Left((guard, _)) => guard?,
                    Either::Right(_) => break,
                };
                let result = {
                    let limited = Limited::new(guard.cx, self.limit, None);
                    run_within!(next, task, limited, false)
                };
                let (flow, rerun) = guard.finish(result).await;
                if !runs_again::<T, N>(task, cx, rerun, &mut reruns).await? {
                    return flow;
                }
            }
            Err(cx.timed_out())
        })
        .await
    }
}
