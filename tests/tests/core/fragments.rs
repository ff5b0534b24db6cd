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
