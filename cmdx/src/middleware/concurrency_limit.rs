//! [`ConcurrencyLimit`].

use std::any::type_name;
use std::sync::OnceLock;

use std::time::{Duration, Instant};

use super::bulkhead::{Bulkhead, Place};
use super::setting::require;
use crate::prelude::*;
use crate::support::waiting::{wait_for, wait_for_async};

/// A bulkhead: lets only so many runs be inside it at once, and fails the rest with
/// `code: "overloaded"` and the metadata `limit`.
///
/// The process keeps one count for each name, by default the task's full type name. A place is
/// freed however the run ends, by a panic or a drop too. A run takes one place, however many of its
/// layers share a count, and each of them applies its own number. A nested run needs a place of its own, and
/// those that wait are served in no set order. An [undo](RunContext::is_undoing) always gets a
/// place, even over the limit.
///
/// ```
/// use std::time::Duration;
/// use cmdx::{middleware::ConcurrencyLimit, prelude::*};
///
/// #[task]
/// struct Render(bool);
///
/// #[task]
/// impl Render {
///     register!(middleware, ConcurrencyLimit::new(1).name("gpu").wait(Duration::from_millis(5)));
///
///     fn work(&mut self, cx: &mut RunContext) -> Flow {
///         if self.0 { cx.step(Render(false)) } else { Ok(()) }
///     }
/// }
///
/// assert!(Render(false).execute()?.is_success());
/// assert_eq!(Render(true).execute()?.code(), Some("overloaded"));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ConcurrencyLimit {
    limit: usize,
    max_wait: Duration,
    name: Option<String>,
    named: OnceLock<&'static Bulkhead>,
}

#[middleware]
impl ConcurrencyLimit {
    /// Admits this many at once, and fails any other straight away.
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            max_wait: Duration::ZERO,
            name: None,
            named: OnceLock::new(),
        }
    }

    /// Shares the count with every other limit of this name.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            named: OnceLock::new(),
            ..self
        }
    }

    /// Lets a run wait this long for a place, but not past its deadline. A sync run blocks.
    pub fn wait(self, max_wait: Duration) -> Self {
        Self { max_wait, ..self }
    }

    fn bulkhead(&self, task: &str) -> Flow<&'static Bulkhead> {
        require(self.limit > 0, "limit", "above zero")?;
        Ok(match &self.name {
            Some(name) => self.named.get_or_init(|| Bulkhead::named(name)),
            None => Bulkhead::named(task),
        })
    }

    fn limit_for(&self, cx: &RunContext) -> usize {
        if cx.is_undoing() {
            usize::MAX
        } else {
            self.limit
        }
    }

    /// When to stop waiting, if the run is to wait at all.
    fn until(&self, cx: &RunContext) -> Option<Instant> {
        (!self.max_wait.is_zero()).then(|| cx.times().end_of_wait(self.max_wait))
    }

    #[cold]
    fn refuse(&self, cx: &RunContext) -> Flow {
        cx.check_deadline()?;
        fail!("Too many runs at once", code: "overloaded", limit: self.limit)
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        let (bulkhead, limit) = (self.bulkhead(type_name::<T>())?, self.limit_for(cx));
        let mut place = Place::new(bulkhead, cx);
        let taken = place
            .take(limit)
            .or_else(|| wait_for(place.event(), self.until(place.cx)?, || place.take(limit)));
        if taken.is_none() {
            return self.refuse(place.cx);
        }
        next.run(task, place.cx).map(drop)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let (bulkhead, limit) = (self.bulkhead(type_name::<T>())?, self.limit_for(cx));
        let mut place = Place::new(bulkhead, cx);
        if place.take(limit).is_none() {
            let Some(until) = self.until(place.cx) else {
                return self.refuse(place.cx);
            };
            let waiting = Box::pin(wait_for_async(place.event(), until, || {
                place.take(self.limit)
            }));
            if waiting.await.is_none() {
                return self.refuse(place.cx);
            }
        }
        next.run(task, place.cx).await.map(drop)
    }
}
