//! An inherent `validate` or `rollback` is called from any impl, and a trait's never is.

use std::rc::Rc;

use cmdx::prelude::*;
use cmdx_tests::{mark, trace};

trait Unrelated {
    fn validate(&self, _: &mut Errors) {
        panic!("a trait's method is not the task's")
    }
    fn rollback(&mut self) {
        panic!("a trait's method is not the task's")
    }
}

impl<T> Unrelated for T {}

macro_rules! check {
    ($run:expr, $($async:ident)?) => {
        #[task]
        struct Transfer<'a, 'b>(&'a &'b i64);

        #[task]
        impl Transfer<'_, '_> {
            $($async)? fn work(&mut self) -> Flow { fail!("declined") }
        }

        impl Transfer<'_, '_> {
            fn validate(&self, errors: &mut Errors) {
                if **self.0 < 0 { errors.add("cents", "is negative"); }
            }

            $($async)? fn rollback(&mut self) { mark("refund"); }
        }

        assert_eq!($run(Transfer(&&-1).execute()).unwrap().reason(), Some("cents is negative"));
        assert!($run(Transfer(&&1).execute()).unwrap().rolled_back());
        assert_eq!(trace(), "refund");
    };
}

#[test]
fn a_sync_task_has_those_of_its_other_impls() {
    check!(std::convert::identity,);
}

#[test]
fn an_async_task_has_those_of_its_other_impls() {
    check!(pollster::block_on, async);
}

#[test]
fn a_step_with_neither_needs_no_bound_and_one_with_a_rollback_is_undone() {
    #[task]
    struct Local<'a>(&'a Rc<str>);

    #[task]
    impl Local<'_> {
        fn work(&mut self) {
            mark(&**self.0);
        }
    }

    #[task]
    struct Charge;

    #[task]
    impl Charge {
        fn work(&mut self) {}
    }

    impl Charge {
        fn rollback(&mut self) {
            mark("refund");
        }
    }

    #[task]
    struct Order;

    #[task]
    impl Order {
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.step(Local(&"local".into()))?;
            cx.step(Charge)?;
            fail!()
        }
    }

    assert!(!Order.execute().unwrap().rolled_back());
    assert_eq!(trace(), "local refund");
    assert!(std::panic::catch_unwind(|| Order.validate(&mut Errors::new())).is_err());
    assert!(std::panic::catch_unwind(|| Order.rollback()).is_err());
}
