//! The DSL and the lifecycle.

// The same files are compiled once for sync and once for async tasks.
#![allow(clippy::duplicate_mod)]

mod callbacks;
mod checks;
mod diagrams;
mod fragments;
mod layer_forms;
mod naming;
mod nested;
mod nested_inputs;
mod ordering;
mod other_impls;
mod own_tokens;
mod placement;
mod planner;
mod presence;
mod reports;
mod retries;
mod verdicts;

/// `task!(Name { statements and methods } |cx| work)`, and `run`, for sync or for async tasks.
macro_rules! task_macros {
    ($($async:ident)?; $($await:ident)?; $run:expr) => {
        task_macros!(@inner ($) $($async)?; $($await)?; $run);
    };
    (@inner ($d:tt) $($async:ident)?; $($await:ident)?; $run:expr) => {
        macro_rules! task {
            ($name:ident { $d($d items:tt)* } $work:expr) => {
                #[task]
                struct $name;

                #[task]
                impl $name {
                    $d($d items)*
                    $($async)? fn work(&mut self, cx: &mut RunContext) -> Flow {
                        $(cmdx_tests::yield_once().$await;)?
                        cmdx_tests::mark("work");
                        let work: fn(&mut RunContext) -> Flow = $work;
                        work(cx)
                    }
                }
            };
        }

        macro_rules! run {
            ($task:expr) => {
                $run($task.execute())
            };
        }
    };
}

#[path = "."]
mod in_sync {
    task_macros!(;; std::convert::identity);
    mod lifecycle;
    mod telemetry;
    mod violations;
}

#[path = "."]
mod in_async {
    task_macros!(async; await; pollster::block_on);
    mod lifecycle;
    mod telemetry;
}

fn names<T: cmdx::Task>() -> String {
    let names: Vec<_> = T::middleware().iter().map(|layer| layer.name()).collect();
    names.join(" ")
}
