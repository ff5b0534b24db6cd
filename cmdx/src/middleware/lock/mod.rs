//! [`Lock`].

#[cfg(feature = "postgres")]
mod in_postgres;

use std::time::Duration;

use super::internals::Key;
use crate::prelude::*;
use crate::support::backoff::spread;
use crate::support::executor::at_once;
use futures_util::future::BoxFuture;

/// How long an undo waits for a key, unless the layer's own wait is longer.
const UNDO_WAIT: Duration = Duration::from_secs(5 * 60);

/// Fails if a key that a server held has been lost.
type Check = BoxFuture<'static, Flow>;

/// Lets one run at a time hold a key, until that run's undo and commit actions have ended. A run that
/// cannot have the key fails with `code: "locked"`, which is a 409 over HTTP and a throttle for a job.
///
/// Register it outside `Transaction`, so that a run waits with no connection. All tasks share the
/// keys of one [`scope`](Self::scope). The key is freed however the run ends, and those that wait for it are
/// served in no set order.
///
/// The steps and undo tasks of one operation may take its key again. The concurrent runs of a join or a batch
/// take it in turn, as any two runs do.
///
/// An [undo](RunContext::is_undoing) waits at least five minutes for another operation's key. If two undos of one
/// process would wait for each other, the second is refused at once.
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

    /// Gives the check that the key has not been lost since. The future is boxed, so that it does not count
    /// against the chain's depth limit.
    fn take<'a>(
        &'a self,
        cx: &'a mut RunContext,
        may_await: bool,
    ) -> BoxFuture<'a, Flow<Option<Check>>> {
        Box::pin(async move {
            let max_wait = match cx.is_undoing() {
                // Of two undos that wait for each other across processes, one gives up first, and frees its keys.
                true => self.max_wait.max(spread(UNDO_WAIT)),
                false => self.max_wait,
            };
            let give_up = cx.times().end_of_wait(max_wait);
            match self.key.take_alone(cx, give_up, may_await).await {
                #[cfg(feature = "postgres")]
                Some(held) if let Some(pool) = &self.pool => {
                    if !may_await {
                        Err("`Lock::postgres` serves only async tasks")?;
                    }
                    if let Some(lock) =
                        in_postgres::take(cx, &held, &self.key, pool, give_up).await?
                    {
                        return Ok(Some(Box::pin(async move { lock.check().await }) as Check));
                    }
                }
                Some(_) => return Ok(None),
                None => {}
            }
            cx.check_deadline()?;
            fail!("Another run holds the lock", code: "locked")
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
        let check = self.take(cx, true).await?;
        let stands = next.run(task, cx).await? != Status::Failed;
        // A commit has checked the lock itself, and stands whatever has happened since.
        match check.filter(|_| stands && !cx.has_committed()) {
            Some(check) => check.await,
            None => Ok(()),
        }
    }
}
