//! Tuples of steps.

use super::concurrent::{Branch, Prepared};
use super::join::start_async;
use super::step::StepEnd;
use super::threads::start_sync;
use crate::chain::traits::{Awaiting, Blocking};
use crate::ending::value::Returned;
use crate::{AsyncTask, Flow, Step, SyncTask};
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
        impl<'a, $($task: $bound + Step<$value> + Send + 'a, $value: 'a),+> Steps<'a, ($($value,)+), $kind> for ($($task,)+) {
            fn __split(self) -> (Vec<Start<'a, $kind>>, Gather<($($value,)+)>) {
                let ($($name,)+) = self;
                let gather: Gather<($($value,)+)> = |values| {
                    let mut values = values.into_iter();
                    Ok(($($task::__value(values.next().unwrap_or(Returned::NONE))?,)+))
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
