//! Undo and commit actions, steps, joins, and layers in halves among them.

// The same file is compiled once for sync and once for async tasks.
#![allow(clippy::duplicate_mod)]

mod abandoned;
mod attempts;
mod batches;
mod composing;
mod deadlines;
mod dropped_futures;
mod failure_points;
mod hung_actions;
mod joins;
mod model;
mod time_limits;
mod typed_values;

use cmdx::prelude::*;
use cmdx_tests::Log;

fn context(log: &Log) -> RunContext {
    RunContext::new().with(log.clone())
}

/// `op!(Name { items } |cx, log| work)`, and ways to run one, for sync or for async tasks.
macro_rules! task_macros {
    ($($async:ident)?; $($await:ident)?; $block_on:expr, $run:ident, $step:ident, $handle:ident, $join:ident, $join_all:ident) => {
        task_macros!(@inner ($) $($async)?; $($await)?; $block_on, $run, $step, $handle, $join, $join_all);
    };
    (@inner ($d:tt) $($async:ident)?; $($await:ident)?; $block_on:expr, $run:ident, $step:ident, $handle:ident, $join:ident, $join_all:ident) => {
        macro_rules! op {
            ($name:ident { $d($d items:tt)* } |$cx:pat_param, $log:pat_param| $work:expr) => {
                #[task]
                struct $name;

                #[task]
                impl $name {
                    $d($d items)*
                    $($async)? fn work(&mut self, $cx: &mut RunContext, $log: Log) -> Flow {
                        $(cmdx_tests::yield_once().$await;)?
                        $work
                    }
                }
            };
        }

        /// `valued!(Name { items } Type: |cx| work)`: an `op!` that returns a value.
        macro_rules! valued {
            ($name:ident { $d($d items:tt)* } $value:ty: |$cx:pat_param| $work:expr) => {
                #[task]
                struct $name;

                #[task]
                impl $name {
                    $d($d items)*
                    $($async)? fn work(&mut self, $cx: &mut RunContext) -> Flow<$value> {
                        $work
                    }
                }
            };
        }

        /// `with_work!(Name { items } (parameter))`: the impl of a task whose `work` does nothing.
        macro_rules! with_work {
            ($name:ident { $d($d items:tt)* } ($d($d parameter:tt)*)) => {
                #[task]
                impl $name {
                    $d($d items)*
                    $($async)? fn work(&mut self, $d($d parameter)*) {}
                }
            };
        }

        macro_rules! join {
            ($cx:ident, $steps:expr) => { $cx.$join($steps)$(.$await)? };
        }

        macro_rules! join_all {
            ($cx:ident, $steps:expr) => { $cx.$join_all($steps, 2)$(.$await)? };
        }

        macro_rules! execute {
            ($task:expr, $cx:expr) => { $block_on($task.execute_in($cx)) };
        }

        /// `layer!(name |task, cx, next| body)`, whose body waits for `next` with `wait!`.
        macro_rules! layer {
            ($name:ident |$task:pat_param, $cx:pat_param, $next:ident| $body:expr) => {
                #[middleware]
                $($async)? fn $name<T: Task + Send>($task: &mut T, $cx: &mut RunContext, $next: impl $handle<T>) -> Flow {
                    $body
                }
            };
        }

        macro_rules! block {
            ($call:expr) => { $block_on($call) };
        }

        macro_rules! wait {
            ($call:expr) => { $call$(.$await)? };
        }

        /// The result, and the marks.
        macro_rules! run {
            ($task:expr) => {{
                let log = Log::default();
                (execute!($task, crate::context(&log)), log.take())
            }};
        }

        macro_rules! nested {
            ($cx:ident, $task:expr) => { $cx.$run($task)$(.$await)? };
        }

        macro_rules! step {
            ($cx:ident, $task:expr) => { $cx.$step($task)$(.$await)? };
        }
    };
}

#[path = "."]
mod in_sync {
    task_macros!(;; std::convert::identity, run, step, Next, join, join_all);
    mod halves;
    mod late_failures;
    mod nesting_limit;
    mod repeats;
    mod rollbacks;
    mod rules;
    mod stubs;
    mod wrappers;
}

#[path = "."]
mod in_async {
    task_macros!(async; await; pollster::block_on, run_async, step_async, AsyncNext, join_async, join_all_async);
    mod halves;
    mod late_failures;
    mod nesting_limit;
    mod repeats;
    mod rollbacks;
    mod rules;
    mod stubs;
    mod wrappers;
}
