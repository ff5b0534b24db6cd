//! `outside` and `inside`, `move:` and `try_with:`. What does not compile is in the `ui-tests` package.

use std::time::Duration;

use cmdx::middleware::Timeout;
use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{Flaky, trace};

use crate::names;

#[middleware(outside = [B, C], inside = [A])]
fn guard<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

struct Base;

/// A stack may be wrong for as long as no task is left with it.
#[stack]
impl Base {
    register!(middleware, B, unless: |_, cx| cx.get::<u8>().is_some());
    register!(middleware, A, after: [B]);
    register!(middleware, guard);
    register!(middleware, C, name: "last");
}

macro_rules! child {
    ($name:ident $($statements:tt)*) => {
        #[task]
        struct $name;

        #[task(extends = Base)]
        impl $name {
            $($statements)*
            fn work(&mut self) {}
        }
    };
}

#[test]
fn placement_is_judged_on_the_finished_stack_and_adds_nothing() {
    child!(Removed deregister!(middleware, A, B););
    child!(Replaced register!(middleware, D, replace: B); register!(middleware, A););
    child!(Moved register!(middleware, move: A, at: 0); register!(middleware, move: guard, before: [B]););
    assert_eq!(
        [names::<Removed>(), names::<Replaced>(), names::<Moved>()],
        ["guard C", "D A guard C A", "A guard B C"]
    );
    assert!(Removed.execute().is_ok() && Replaced.execute().is_ok());
    assert_eq!(
        Moved::explain().to_string(),
        "\
Moved
  A  [Base, moved by Moved]
    guard (outside B, C) (inside A)  [Base, moved by Moved]
      B unless |_, cx| cx.get::<u8>().is_some()  [Base]
        C \"last\"  [Base]
          work"
    );
}

#[test]
fn a_moved_entry_keeps_its_gate_and_the_constraints_of_others() {
    child!(Moved
        deregister!(middleware, guard);
        register!(middleware, move = "last", at = 0);
        register!(middleware, move: B, at: -1);
    );
    assert!(Moved.execute().is_ok());
    assert_eq!(trace(), "C> B> A> <A <B <C");
    assert!(Moved.execute_in(RunContext::new().with(0_u8)).is_ok());
    assert_eq!(trace(), "C> A> <A <C");
}

#[test]
fn what_try_with_gives_in_place_of_an_instance_is_its_entrys_own() {
    struct Limited;

    #[stack]
    impl Limited {
        register!(middleware, Timeout, try_with: |_, cx| Ok(Timeout::new(*cx.require::<Duration>()?)));
    }

    macro_rules! check {
        ($name:ident, $run:expr, $($async:ident)?) => {
            #[task]
            struct $name(u8);

            #[task(extends = Limited)]
            impl $name {
                register!(on_success, Note, try_with: Self::note);

                fn note(&self) -> Flow<Note> {
                    match self.0 { 0 => Ok(Note), 1 => fail!("vetoed"), _ => Err(Flaky)? }
                }

                $($async)? fn work(&mut self) {}
            }

            let run = |way| $run($name(way).execute_in(RunContext::new().with(Duration::from_secs(60)))).map(|outcome| outcome.status());
            assert_eq!((run(0), trace()), (Ok(Status::Success), "note".into()));
            assert!(run(1).unwrap_err().to_string().contains("vetoed"));
            assert!(run(2).unwrap_err().to_string().contains("`Note`"));
            let missing = $run($name(0).execute()).map(drop).unwrap_err();
            assert!(missing.to_string().contains("`Timeout` (from Limited)"), "{missing}");
        };
    }

    struct Note;

    #[callback]
    impl Note {
        fn call<T: Task>(&self, _: &mut T, _: &mut RunContext) {
            cmdx_tests::mark("note");
        }
    }

    check!(Blocking, std::convert::identity,);
    check!(Awaiting, pollster::block_on, async);
}
