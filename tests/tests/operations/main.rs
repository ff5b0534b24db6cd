//! Undo and commit actions, steps, joins, and layers in halves among them.

// The same file is compiled once for sync and once for async tasks.
#![allow(clippy::duplicate_mod)]

mod attempts;
mod batches;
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
    ($($async:ident)?; $($await:ident)?; $block_on:expr, $run:ident, $step:ident) => {
        task_macros!(@inner ($) $($async)?; $($await)?; $block_on, $run, $step);
    };
    (@inner ($d:tt) $($async:ident)?; $($await:ident)?; $block_on:expr, $run:ident, $step:ident) => {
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

        macro_rules! execute {
            ($task:expr, $cx:expr) => { $block_on($task.execute_in($cx)) };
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
    task_macros!(;; std::convert::identity, run, step);
    mod halves;
    mod nesting_limit;
    mod rules;
}

#[path = "."]
mod in_async {
    task_macros!(async; await; pollster::block_on, run_async, step_async);
    mod halves;
    mod nesting_limit;
    mod rules;
}
