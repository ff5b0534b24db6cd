//! The cmdx tasks.

use std::hint::black_box;

use bench_layers::Job;
use bench_layers::in_cmdx::{Extra, Halved, HasJob, Layer, Pass};
use cmdx::middleware::CircuitBreaker;
use cmdx::prelude::*;

use crate::{Case, LARGE, Pause, block_on, for_each_depth};

#[inline]
fn work(job: &mut Job) -> Flow {
    match black_box(job.amount) {
        0 => fail!("refused"),
        1 => skip!("not needed"),
        _ => job.enter(1000),
    }
    Ok(())
}

trait IsLarge {
    fn is_large(&self) -> bool;
}

/// Declares `Run`, a task with this parent, these statements and this `work`.
macro_rules! declare {
    ($parent:path, { $($items:tt)* }) => {
        #[task]
        struct Run(Job);

        impl HasJob for Run {
            fn job(&mut self) -> &mut Job {
                &mut self.0
            }
        }

        impl IsLarge for Run {
            fn is_large(&self) -> bool {
                self.0.is_large()
            }
        }

        #[task(extends = $parent)]
        impl Run { $($items)* }
    };
}

macro_rules! result {
    ($result:expr) => {
        $result.map_or((0, false), |outcome| {
            (outcome.task().0.tally, outcome.is_success())
        })
    };
}

macro_rules! case {
    ($name:expr, sync, $parent:path { $($statements:tt)* }) => {{
        declare!($parent, { $($statements)* fn work(&mut self) -> Flow { work(&mut self.0) } });
        Case::new($name, |amount| result!(Run(Job::new(amount)).execute()))
    }};
    ($name:expr, $yields:literal, $parent:path { $($statements:tt)* }) => {{
        declare!($parent, { $($statements)* async fn work(&mut self) -> Flow { Pause($yields).await; work(&mut self.0) } });
        Case::new($name, |amount| result!(block_on(Run(Job::new(amount)).execute())))
    }};
}

macro_rules! stack_of {
    ($name:ident $kind:ident [$($done:tt)*]) => {
        struct $name;

        #[stack(requires(IsLarge))]
        impl $name { $($done)* }
    };
    ($name:ident $kind:ident [$($done:tt)*] $layer:literal if $($rest:tt)*) => {
        stack_of!($name $kind [$($done)* register!(middleware, <$kind<$layer>>, if: |task| task.is_large());] $($rest)*);
    };
    ($name:ident $kind:ident [$($done:tt)*] $layer:literal $($rest:tt)*) => {
        stack_of!($name $kind [$($done)* register!(middleware, <$kind<$layer>>);] $($rest)*);
    };
}

macro_rules! forms {
    ($depth:literal: $($layers:tt)*) => {{
        stack_of!(Base Layer [] $($layers)*);
        stack_of!(Halves Halved [] $($layers)*);
        [
            case!(concat!("halves/sync/", $depth), sync, Halves {}),
            case!(concat!("halves/ready/", $depth), false, Halves {}),
            case!(concat!("halves/yield/", $depth), true, Halves {}),
            case!(concat!("cmdx/sync/", $depth), sync, Base {}),
            case!(concat!("cmdx/ready/", $depth), false, Base {}),
            case!(concat!("cmdx/yield/", $depth), true, Base {}),
        ]
    }};
}

stack_of!(Nine Layer [] 0 1 2 3 4 5 6 7 8);
stack_of!(Eight Layer [] 0 1 2 3 4 5 6 7);

struct WithExtra;

#[stack(extends = Nine)]
impl WithExtra {
    register!(middleware, Extra);
}

/// Small changes to a stack. None has over ten layers, past which an async one boxes.
macro_rules! variants {
    ($prefix:literal, $mode:tt) => {
        vec![
            case!(concat!($prefix, "plain"), $mode, Nine {}),
            case!(concat!($prefix, "pass-through"), $mode, Nine { register!(middleware, Pass, at: 3); }),
            case!(concat!($prefix, "false-gate"), $mode, Nine { register!(middleware, Extra, at: 3, if: false); }),
            case!(concat!($prefix, "deregistered"), $mode, WithExtra { deregister!(middleware, Extra); }),
            case!(concat!($prefix, "no-callback"), $mode, Nine {
                register!(on_success, |task| task.0.enter(7));
                deregister!(on_success);
            }),
            case!(concat!($prefix, "appended"), $mode, Eight {
                register!(middleware, <Layer<8>>);
                register!(middleware, Extra);
            }),
            case!(concat!($prefix, "at"), $mode, Eight {
                register!(middleware, Extra);
                register!(middleware, <Layer<8>>, at: -2);
            }),
            case!(concat!($prefix, "before"), $mode, Eight {
                register!(middleware, <Layer<8>>, before: [Extra]);
            }),
        ]
    };
}

pub fn cases() -> Vec<Case> {
    let mut cases = [
        for_each_depth!(forms).concat(),
        variants!("sync/", sync),
        variants!("ready/", false),
    ]
    .concat();
    for mode in ["sync", "ready"] {
        let success = cases
            .iter()
            .find(|case| case.name == format!("cmdx/{mode}/10"))
            .cloned();
        for (end, amount) in [("fail", 0), ("skip", 1), ("success", 2)] {
            cases.extend(success.clone().map(|case| Case {
                name: format!("{mode}/{end}"),
                amount,
                ..case
            }));
        }
    }
    cases.push(
        case!("breaker/named", sync, Nine { register!(middleware, CircuitBreaker::new("bench")); }),
    );
    cases.push(case!("breaker/default", sync, Nine { register!(middleware, CircuitBreaker); }));
    cases
}

/// Sizes in bytes, with a 16-byte task.
pub fn sizes() -> Vec<(String, usize)> {
    macro_rules! future {
        ($depth:literal: $($layers:tt)*) => {{
            stack_of!(Base Layer [] $($layers)*);
            declare!(Base, { async fn work(&mut self) -> Flow { work(&mut self.0) } });
            (format!("the future, layers: {}", $depth), size_of_val(&Run(Job::new(LARGE)).execute()))
        }};
    }
    let types = [
        ("`RunContext`", size_of::<RunContext>()),
        ("`Outcome`", size_of::<Outcome<Job>>()),
        ("`Flow`", size_of::<Flow>()),
    ];
    types
        .map(|(name, size)| (name.to_owned(), size))
        .into_iter()
        .chain(for_each_depth!(future))
        .collect()
}
