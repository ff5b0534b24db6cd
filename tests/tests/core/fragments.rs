//! What a `macro_rules!` passes in means the same under each attribute.

use cmdx::prelude::*;

macro_rules! priced {
    ($unit:expr) => {
        #[middleware]
        fn layer<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
            cx.metadata_mut().insert("middleware".into(), ($unit * 3).into());
            next.run(task, cx).map(drop)
        }

        #[callback]
        fn note<T: Task>(_task: &T, cx: &mut RunContext) {
            cx.metadata_mut().insert("callback".into(), ($unit * 3).into());
        }

        struct Base;

        #[stack]
        impl Base {
            register!(middleware, layer, if: |_| $unit * 3 == 360);
            register!(on_success, note, Self::add);

            fn add<T: Task>(_task: &T, cx: &mut RunContext) {
                cx.metadata_mut().insert("stack".into(), ($unit * 3).into());
            }
        }

        #[task]
        struct Total(#[input(min = $unit * 3, max = $unit * 3)] u32);

        #[task(extends = Base)]
        impl Total {
            fn work(&mut self) -> Flow<u32> {
                Ok($unit * 3)
            }
        }
    };
}

priced!(100 + 20);

#[test]
fn an_expression_keeps_its_grouping() {
    let outcome = Total(360).execute().unwrap();
    assert_eq!(outcome.value(), Some(&360));
    for key in ["middleware", "callback", "stack"] {
        assert_eq!(outcome.metadata()[key], 360, "{key}");
    }
}

/// Its method is in scope for every task here.
trait Unrelated {
    fn validate(&self) -> bool {
        true
    }
}

impl Unrelated for Refund {}

macro_rules! rules {
    ($($async:ident)? ($($cx:tt)*)) => {
        fn validate(&self, errors: &mut Errors) {
            if self.0 < 0 {
                errors.add("cents", "must not be negative");
            }
        }

        $($async)? fn rollback(&mut self, $($cx)*) {
            self.0 = 0;
        }
    };
}

macro_rules! helper {
    () => {
        fn cents(&self) -> i64 {
            self.0
        }
    };
}

fn pay(cents: i64) -> Flow {
    if cents > 100 {
        fail!("too much");
    }
    Ok(())
}

#[task]
struct Refund(i64);

#[task]
impl Refund {
    rules!(());
    fn work(&mut self) -> Flow {
        pay(self.0)
    }
}

#[task]
struct Awaited(i64);

#[task]
impl Awaited {
    rules!(async (_cx: &mut RunContext));
    async fn work(&mut self) -> Flow {
        pay(self.0)
    }
}

#[task]
struct Generic<'a, V>(i64, &'a V);

#[task]
impl<V: Sync> Generic<'_, V> {
    rules!(async ());
    async fn work(&mut self) -> Flow {
        let _ = self.1;
        pay(self.0)
    }
}

#[task]
struct Helped(i64);

#[task]
impl Helped {
    helper!();
    async fn work(&mut self) -> Flow {
        fail!("{}", self.cents())
    }
}

#[test]
fn a_validate_and_a_rollback_that_a_macro_writes_are_called() {
    macro_rules! check {
        ($run:expr) => {
            let invalid = $run(-5).unwrap();
            assert_eq!(invalid.reason(), Some("cents must not be negative"));
            assert!(!invalid.rolled_back() && invalid.task().0 == -5);
            let failed = $run(500).unwrap();
            assert!(failed.rolled_back() && failed.task().0 == 0);
        };
    }
    check!(|cents| Refund(cents).execute());
    check!(|cents| pollster::block_on(Awaited(cents).execute()));
    check!(|cents| pollster::block_on(Generic(cents, &()).execute()));
    assert!(Unrelated::validate(&Refund(5)) && Refund(5).execute().unwrap().is_success());
    assert!(
        !pollster::block_on(Helped(5).execute())
            .unwrap()
            .rolled_back()
    );
}
