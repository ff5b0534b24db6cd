//! A macro goes by its own tokens alone, and what a user wrote once exists once.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use cmdx::prelude::*;
use pollster::block_on;

/// A type of the same name as the task, which a macro declares and the file therefore does not show.
mod other {
    macro_rules! declare {
        () => {
            pub struct Order;
        };
    }
    declare!();
}

impl other::Order {
    fn validate(&self, errors: &mut Errors) {
        errors.add("other", "is never valid");
    }
}

macro_rules! positive {
    () => {
        fn validate(&self, errors: &mut Errors) {
            if self.0 == 0 {
                errors.add("cents", "must be positive");
            }
        }
    };
}

#[task]
struct Order(u32);

#[task]
impl Order {
    positive!();
    fn work(&mut self) {}
}

#[test]
fn a_namesake_in_the_file_does_not_switch_off_validate() {
    let mut errors = Order(0).execute().unwrap().errors().clone();
    other::Order.validate(&mut errors);
    assert_eq!(
        errors.to_string(),
        "cents must be positive; other is never valid"
    );
}

static STEP: u32 = 1000;

#[derive(Default)]
struct Number;

#[middleware(also_sync)]
impl Number {
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        struct Counter(AtomicU32);
        static RUNS: Counter = Counter(AtomicU32::new(0));
        thread_local!(static HERE: Cell<u32> = const { Cell::new(0) });
        let mut numbers = vec![RUNS.0.fetch_add(1, Relaxed), HERE.replace(HERE.get() + 1)];
        if numbers.len() == 2 {
            static STEP: AtomicU32 = AtomicU32::new(0);
            numbers.push(STEP.fetch_add(1, Relaxed));
        }
        numbers.extend([STEP, Self::RUNS]);
        cx.metadata_mut().insert("numbers".into(), numbers.into());
        next.run(task, cx).await.map(drop)
    }

    const RUNS: u32 = 7;
}

#[test]
fn a_static_in_an_also_sync_body_is_one_value() {
    #[task]
    struct Now;

    #[task]
    impl Now {
        register!(middleware, Number);
        fn work(&mut self) {}
    }

    #[task]
    struct Later;

    #[task]
    impl Later {
        register!(middleware, Number);
        async fn work(&mut self) {}
    }

    let reports = [
        Now.execute().unwrap().into_report(),
        block_on(Later.execute()).unwrap().into_report(),
    ];
    let numbers = reports.map(|report| report.metadata()["numbers"].to_string());
    assert_eq!(numbers, ["[0,0,0,1000,7]", "[1,1,1,1000,7]"]);
}

/// It has a method of the name that makes the macro box a task's `work`, but is no task.
struct Query;

impl Query {
    fn execute(&self) -> u32 {
        1
    }
}

#[test]
fn a_wrong_guess_that_work_executes_a_task_changes_no_result() {
    #[task]
    struct Borrowing<'a, V: Send + Sync>(&'a [V], &'a mut u32);

    #[task]
    impl<V: Send + Sync> Borrowing<'_, V> {
        async fn work(&mut self, step: u32, absent: Option<u8>) -> Result<usize, std::fmt::Error> {
            *self.1 += Query.execute() + step;
            absent.map(|_| self.0.len()).ok_or(std::fmt::Error)
        }

        async fn rollback(&mut self) {
            *self.1 += 100;
        }
    }

    let (mut total, context) = (0, || RunContext::new().with(10_u32));
    let outcome = block_on(Borrowing(&["a"], &mut total).execute_in(context().with(0_u8)));
    assert_eq!(outcome.unwrap().into_value().unwrap(), 1);
    assert!(
        block_on(Borrowing(&["a"], &mut total).execute_in(context()))
            .unwrap()
            .is_failed()
    );
    assert_eq!(total, 122);
}
