//! Joining a tuple of steps.

use super::concurrent::{Branch, Prepared};
use super::join::{self, start_async};
use super::step_run::{IntoStep, StepEnd};
use super::threads::{self, start_sync};
use crate::chain::traits::{Awaiting, Blocking};
use crate::ending::value::Returned;
use crate::{AsyncTask, Flow, RunContext, SyncTask};
use futures_util::future::BoxFuture;

/// What a sync or an async step becomes once it has its context.
pub trait Starts<'a> {
    type Started;
}

impl<'a> Starts<'a> for Awaiting {
    type Started = BoxFuture<'a, StepEnd>;
}

impl<'a> Starts<'a> for Blocking {
    type Started = Prepared<'a, StepEnd>;
}

type Start<'a, Asyncness> =
    Box<dyn FnOnce(Branch) -> Flow<<Asyncness as Starts<'a>>::Started> + Send + 'a>;
type Gather<V> = fn(Vec<Returned>) -> Flow<V>;

/// A tuple of up to 12 steps that are all sync or all async, with the tuple of values `V`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a tuple of steps for this join",
    note = "`join_async` takes up to 12 async tasks, and `join` up to 12 sync ones that are `Send`"
)]
pub trait Steps<'a, V, Asyncness: Starts<'a>> {
    /// Gives a function that starts each step, and one that makes the tuple of their values.
    fn __split(self) -> (Vec<Start<'a, Asyncness>>, Gather<V>);
}

macro_rules! tuples {
    () => {};
    (@kind $kind:ident $bound:ident $start:ident $($task:ident $value:ident $name:ident)+) => {
        #[diagnostic::do_not_recommend]
        impl<'a, $($task: IntoStep<$value, Task: $bound> + Send + 'a, $value: 'a),+> Steps<'a, ($($value,)+), $kind> for ($($task,)+) {
            fn __split(self) -> (Vec<Start<'a, $kind>>, Gather<($($value,)+)>) {
                let ($($name,)+) = self;
                let gather: Gather<($($value,)+)> = |values| {
                    let mut values = values.into_iter();
                    Ok(($($task::__give(values.next().unwrap_or(Returned::NONE))?,)+))
                };
                (vec![$(Box::new(|branch| $start($name, branch))),+], gather)
            }
        }
    };
    ($task:ident $value:ident $name:ident $($rest:ident)*) => {
        tuples!(@kind Awaiting AsyncTask start_async $task $value $name $($rest)*);
        tuples!(@kind Blocking SyncTask start_sync $task $value $name $($rest)*);
        tuples!($($rest)*);
    };
}

tuples!(A VA a B VB b C VC c D VD d E VE e F VF f G VG g H VH h I VI i J VJ j K VK k L VL l);

impl RunContext {
    /// Runs a tuple of up to 12 async [steps](Self::step) concurrently, and gives their values.
    ///
    /// It spawns nothing. The steps share the ids, the deadline and the typed values, which they
    /// can read and hide but not change. They cannot use an open transaction. Their actions and
    /// reports join the parent's in declared order.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Length<'a>(&'a str);
    ///
    /// #[task]
    /// impl Length<'_> {
    ///     async fn work(&mut self) -> Flow<usize> { Ok(self.0.len()) }
    /// }
    ///
    /// #[task]
    /// struct Total(Vec<String>);
    ///
    /// #[task]
    /// impl Total {
    ///     async fn work(&mut self, cx: &mut RunContext) -> Flow<usize> {
    ///         let one = cx.step_async(Length("a")).await?;
    ///         let (two, three) = cx.join_async((Length("bb"), Length("ccc"))).await?;
    ///         let rest = cx.join_all_async(self.0.iter().map(|word| Length(word)), 8).await?;
    ///         Ok(one + two + three + rest.iter().sum::<usize>())
    ///     }
    /// }
    ///
    /// let outcome = pollster::block_on(Total(vec!["dddd".into()]).execute())?;
    /// assert_eq!((outcome.value(), outcome.steps().len()), (Some(&10), 4));
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    ///
    /// # Errors
    /// The first failure in declared order, once all have ended.
    pub fn join_async<'a, V: 'a>(
        &'a mut self,
        steps: impl Steps<'a, V, Awaiting> + 'a,
    ) -> BoxFuture<'a, Flow<V>> {
        let (starts, gather) = steps.__split();
        Box::pin(async move {
            let all = join::run(
                self,
                starts.into_iter(),
                usize::MAX,
                |start, branch| start(branch),
                Ok,
            );
            gather(all.await?)
        })
    }

    /// [`join_async`](Self::join_async) for sync steps, each on a scoped thread.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Square(u32);
    ///
    /// #[task]
    /// impl Square {
    ///     fn work(&mut self) -> Flow<u32> { Ok(self.0 * self.0) }
    /// }
    ///
    /// let mut cx = RunContext::new();
    /// assert_eq!(cx.join((Square(2), Square(3))).unwrap(), (4, 9));
    /// assert_eq!(cx.join_all((1..4).map(Square), 2).unwrap(), [1, 4, 9]);
    /// ```
    ///
    /// # Errors
    /// The first failure in declared order, once all have ended.
    pub fn join<'a, V>(&mut self, steps: impl Steps<'a, V, Blocking>) -> Flow<V> {
        let (starts, gather) = steps.__split();
        gather(threads::run(
            self,
            starts.into_iter(),
            usize::MAX,
            |start, branch| start(branch),
            Ok,
        )?)
    }
}
