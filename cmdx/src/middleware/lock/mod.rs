//! [`Lock`].

#[cfg(feature = "postgres")]
mod in_postgres;

use std::time::Duration;

use super::internals::{Key, Until};
use crate::prelude::*;
use crate::support::executor::at_once;
use futures_util::future::BoxFuture;

/// Lets one run at a time hold a key, until that run's undo and commit actions have ended. A run that
/// cannot have the key fails with `code: "locked"`, which is a 409 over HTTP and a throttle for a job.
///
/// Register it outside `Transaction`, so that a run waits with no connection. All tasks share the
/// keys of one [`scope`](Self::scope). The runs of one operation, its undo tasks among them, may take
/// its key again, and an [undo](RunContext::is_undoing) waits for another operation's key however
/// long that takes. The key is freed however the run ends, and those that wait for it are served in
/// no set order.
///
/// ```
/// use std::time::Duration;
/// use cmdx::{middleware::Lock, prelude::*};
///
/// #[task]
/// struct Renew { subscription: u64, is_first: bool }
///
/// #[task]
/// impl Renew {
///     register!(middleware, Lock, with: |task| Lock::key(task.subscription).wait(Duration::from_millis(5)));
///
///     fn work(&mut self) -> Flow {
///         // `execute` starts another operation, as a second request would.
///         let rival = Renew { subscription: 7, is_first: false };
///         assert!(self.is_first && rival.execute()?.code() == Some("locked"));
///         Ok(())
///     }
/// }
///
/// assert!(Renew { subscription: 7, is_first: true }.execute()?.is_success());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Lock {
    key: Key,
    max_wait: Duration,
    #[cfg(feature = "postgres")]
    pool: Option<sqlx::PgPool>,
}

#[middleware]
impl Lock {
    /// Holds this key within the process, and does not wait for it.
    pub fn key(key: impl ToString) -> Self {
        Self {
            key: Key {
                layer: "Lock",
                source: 0,
                scope: String::new(),
                name: key.to_string(),
            },
            max_wait: Duration::ZERO,
            #[cfg(feature = "postgres")]
            pool: None,
        }
    }

    /// Keeps these keys apart from others, such as a tenant's id from a user's.
    pub fn scope(mut self, scope: impl Into<String>) -> Self {
        self.key.scope = scope.into();
        self
    }

    /// Lets a run wait this long for the key, but not past its deadline. A sync run blocks.
    pub fn wait(self, max_wait: Duration) -> Self {
        Self { max_wait, ..self }
    }

    /// The future is boxed, so that it does not count against the chain's depth limit.
    fn take<'a>(&'a self, cx: &'a mut RunContext, may_await: bool) -> BoxFuture<'a, Flow> {
        Box::pin(async move {
            let give_up = cx.times().end_of_wait(if cx.is_undoing() {
                Duration::MAX
            } else {
                self.max_wait
            });
            let held = self.key.take(cx, Until::End, give_up, may_await).await;
            #[cfg(feature = "postgres")]
            let held = match (held, &self.pool) {
                (Some(_), Some(_)) if !may_await => {
                    Err("`Lock::postgres` serves only async tasks")?
                }
                (Some(held), Some(pool)) => in_postgres::take(&held, &self.key, pool, give_up)
                    .await
                    .map_err(crate::db::pooled::pool::refusal)?
                    .then_some(held),
                (held, _) => held,
            };
            if held.is_none() {
                cx.check_deadline()?;
                fail!("Another run holds the lock", code: "locked");
            }
            Ok(())
        })
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        at_once(self.take(cx, false))?;
        next.run(task, cx).map(drop)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        self.take(cx, true).await?;
        next.run(task, cx).await.map(drop)
    }
}
