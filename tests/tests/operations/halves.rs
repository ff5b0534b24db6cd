//! Layers in two halves keep every rule of a run, sync and async.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use cmdx::middleware::{Correlate, Correlator, Timeout};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};

fn log(cx: &RunContext) -> Log {
    cx.require::<Log>().unwrap().clone()
}

/// A private state, which says when it is dropped with no `after`.
struct Open(Option<(Log, &'static str)>);

impl Drop for Open {
    fn drop(&mut self) {
        if let Some((log, name)) = self.0.take() {
            log.push(format!("drop-{name}"));
        }
    }
}

pub struct Half {
    name: &'static str,
    enter: fn(&mut RunContext) -> Flow,
    leave: fn(Flow<Status>) -> Flow,
}

#[middleware]
impl Half {
    fn new(name: &'static str) -> Self {
        Self {
            name,
            enter: |_| Ok(()),
            leave: |result| result.map(drop),
        }
    }

    fn enter(self, enter: fn(&mut RunContext) -> Flow) -> Self {
        Self { enter, ..self }
    }

    fn leave(self, leave: fn(Flow<Status>) -> Flow) -> Self {
        Self { leave, ..self }
    }

    fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow<Open> {
        log(cx).push(format!("{}>", self.name));
        (self.enter)(cx)?;
        Ok(Open(Some((log(cx), self.name))))
    }

    fn after<U: Task>(
        &self,
        mut open: Open,
        _: &mut U,
        _: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        let (log, name) = open.0.take().unwrap();
        log.push(format!(
            "<{name}:{}",
            result.as_ref().map_or("raised", |status| status.as_str())
        ));
        (self.leave)(result)
    }
}

#[middleware(also_sync)]
async fn whole<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    log(cx).push("whole>");
    let result = next.run(task, cx).await;
    log(cx).push("<whole");
    result.map(drop)
}

/// A task with these statements, whose `work` only leaves a mark.
macro_rules! subject {
    ($($items:tt)*) => {{
        op!(Subject { $($items)* } |_, log| {
            log.push("work");
            Ok(())
        });
        run!(Subject)
    }};
}

#[test]
fn halves_nest_with_whole_layers_per_run_layers_and_around_callbacks() {
    let (result, marks) = subject! {
        register!(middleware, Half::new("a"));
        register!(middleware, Half::new("b"));
        register!(middleware, whole);
        register!(middleware, Half, with: |_| Half::new("c"));
        register!(around_execution, Half::new("d"));
    };
    assert!(result.unwrap().is_success());
    assert_eq!(
        marks,
        "a> b> whole> c> d> work <d:success <c:success <whole <b:success <a:success"
    );
}

#[test]
fn a_halt_in_before_settles_the_run_and_only_the_layers_outside_end() {
    let (result, marks) = subject! {
        register!(middleware, Half::new("a"));
        register!(middleware, Half::new("b").enter(|_| skip!("closed")));
        register!(middleware, Half::new("c"));
    };
    assert_eq!(result.unwrap().reason(), Some("closed"));
    assert_eq!(marks, "a> b> <a:skipped");
}

#[test]
fn an_error_in_either_half_is_raised_in_its_name() {
    let (result, marks) = subject! {
        register!(middleware, whole);
        register!(middleware, Half::new("a").enter(|_| Err(Flaky)?));
    };
    let error = result.unwrap_err();
    assert_eq!(
        (error.kind(), &*marks),
        (ErrorKind::Raised, "whole> a> <whole")
    );
    assert!(error.to_string().contains("Half"), "{error}");

    let (result, marks) = subject! {
        register!(middleware, Half::new("a"));
        register!(middleware, Half::new("b").leave(|_| Err(Flaky)?));
    };
    assert!(result.unwrap_err().report().unwrap().is_success());
    assert_eq!(marks, "a> b> work <b:success <a:raised");
}

#[test]
fn after_cannot_swallow_an_error_or_drop_a_late_failure() {
    let (result, _) = subject! {
        register!(middleware, Half::new("a").leave(|_| Ok(())));
        register!(middleware, Half::new("b").enter(|_| Err(Flaky)?));
    };
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Swallowed);

    let (result, _) = subject!(register!(middleware, Half::new("a").leave(|_| skip!("too late"))););
    assert!(result.unwrap().is_success());

    let (result, _) =
        subject!(register!(middleware, Half::new("a").leave(|_| fail!("no", code: "veto"))););
    assert_eq!(result.unwrap_err().code(), Some("veto"));
}

#[test]
fn after_cannot_hide_a_missing_yield() {
    #[middleware(also_sync)]
    async fn forgets<T: Task + Send>(_: &mut T, _: &mut RunContext, _: impl AsyncNext<T>) -> Flow {
        Ok(())
    }

    let (result, _) = subject! {
        register!(middleware, Half::new("a").leave(|_| skip!()));
        register!(middleware, forgets);
    };
    assert_eq!(result.unwrap_err().kind(), ErrorKind::MissingYield);
}

fn file(cx: &mut RunContext, name: &str) -> Flow {
    cx.on_undo(log(cx).later(&format!("undo-{name}")));
    cx.on_commit(log(cx).later(&format!("commit-{name}")));
    Ok(())
}

/// The marks of actions alone.
fn actions(marks: &str) -> String {
    let actions: Vec<_> = marks.split(' ').filter(|mark| mark.contains('-')).collect();
    actions.join(" ")
}

#[test]
fn answering_an_error_undoes_only_what_was_filed_inside() {
    let (result, marks) = subject! {
        register!(middleware, Half::new("a").enter(|cx| file(cx, "a")).leave(|_| skip!()));
        register!(middleware, Half::new("b").enter(|cx| file(cx, "b")).leave(|_| Err(Flaky)?));
    };
    assert!(result.unwrap().is_skipped());
    assert_eq!(marks, "a> b> work <b:success <a:raised undo-b commit-a");
}

#[test]
fn any_layer_of_a_row_may_answer_and_keeps_what_was_filed_outside_it() {
    macro_rules! answered_by {
        ($name:literal) => {{
            fn half(name: &'static str) -> Half {
                match name {
                    $name => Half::new(name).leave(|_| skip!()),
                    _ => Half::new(name),
                }
            }
            let (result, marks) = subject! {
                register!(middleware, half("idle") as Half);
                register!(middleware, half("a").enter(|cx| file(cx, "a")) as Half);
                register!(middleware, half("quiet") as Half);
                register!(middleware, half("b").enter(|cx| file(cx, "b")) as Half);
                register!(around_execution, half("c").enter(|cx| file(cx, "c")) as Half);
                register!(around_execution, Half::new("d"));
                register!(around_execution, Half::new("e").enter(|cx| file(cx, "e").and(Err(Flaky.into()))));
            };
            assert!(result.unwrap().is_skipped());
            actions(&marks)
        }};
    }

    assert_eq!(answered_by!("idle"), "undo-e undo-c undo-b undo-a");
    assert_eq!(answered_by!("a"), "undo-e undo-c undo-b commit-a");
    assert_eq!(answered_by!("quiet"), "undo-e undo-c undo-b commit-a");
    assert_eq!(answered_by!("b"), "undo-e undo-c commit-a commit-b");
    assert_eq!(answered_by!("c"), "undo-e commit-a commit-b commit-c");
}

#[test]
fn an_answer_keeps_what_was_filed_before_the_run_or_between_attempts() {
    #[middleware(also_sync)]
    async fn again<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        next.attempt(task, cx).await?;
        file(cx, "between")?;
        cx.metadata_mut().insert("again".into(), true.into());
        next.run(task, cx).await.map(drop)
    }

    fn file_once(cx: &mut RunContext) -> Flow {
        match cx.metadata().is_empty() {
            true => file(cx, "first"),
            false => Ok(()),
        }
    }

    let (_, marks) = subject! {
        register!(middleware, again);
        register!(middleware, Half::new("a").enter(file_once).leave(|_| skip!()));
        register!(middleware, Half::new("b").leave(|_| Err(Flaky)?));
    };
    assert_eq!(actions(&marks), "undo-first commit-between");

    op!(Answered {
        register!(middleware, Half::new("a").leave(|_| skip!()));
        register!(middleware, Half::new("b").leave(|_| Err(Flaky)?));
    } |cx, _| file(cx, "work"));

    let log = Log::default();
    let mut cx = crate::context(&log);
    file(&mut cx, "early").unwrap();
    assert!(execute!(Answered, cx).unwrap().is_skipped());
    assert_eq!(actions(&log.take()), "undo-work commit-early");

    // The thread's next run gets that run's scope, and must not get its marks.
    assert_eq!(actions(&run!(Answered).1), "undo-work");
}

#[test]
fn each_attempt_runs_both_halves() {
    #[middleware(also_sync)]
    async fn twice<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        next.attempt(task, cx).await?;
        next.run(task, cx).await.map(drop)
    }

    let (_, marks) = subject! {
        register!(middleware, twice);
        register!(middleware, Half::new("a"));
    };
    assert_eq!(marks, "a> work <a:success a> work <a:success");
}

#[test]
fn a_closed_gate_skips_both_halves_and_passes_on_what_it_wraps() {
    let (result, marks) = subject! {
        register!(middleware, Half::new("a"), if: |_, cx| cx.status().is_none());
        register!(middleware, Half::new("b"), unless: |_| true);
        register!(middleware, whole, if: |_| false);
        register!(middleware, Half::new("c"), if: false);
        register!(middleware, whole, if: cfg!(any()) && cfg!(test));
        register!(middleware, Half::new("d"), if: !cfg!(any()), unless: false);
        register!(middleware, Half::new("e"), if: true, unless: true);
        register!(on_success, |_| -> Flow { Err(Flaky)? });
    };
    assert!(result.unwrap_err().to_string().contains("on_success"));
    assert_eq!(marks, "a> d> work <d:raised <a:raised");
}

#[test]
fn a_panic_drops_the_states_from_the_inside_out() {
    op!(Panics {
        register!(middleware, Half::new("a"));
        register!(middleware, Half::new("b"));
    } |_, _| panic!("on purpose"));

    let log = Log::default();
    assert!(catch_unwind(AssertUnwindSafe(|| execute!(Panics, crate::context(&log)))).is_err());
    assert_eq!(log.take(), "a> b> drop-b drop-a");
}

#[test]
fn either_half_stands_alone_and_a_state_may_borrow_the_layer() {
    static INSIDE: Count = Count(AtomicU32::new(0));

    struct Count(AtomicU32);
    struct Place<'a>(&'a AtomicU32);

    impl Drop for Place<'_> {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }

    struct Counted(&'static Count);

    #[middleware]
    impl Counted {
        fn before(&self, _: &mut impl Task, _: &mut RunContext) -> Flow<Place<'_>> {
            self.0.0.fetch_add(1, Relaxed);
            Ok(Place(&self.0.0))
        }
    }

    #[derive(Default)]
    struct Looks;

    #[middleware]
    impl Looks {
        fn after<T: Task>(
            &self,
            (): (),
            _: &mut T,
            cx: &mut RunContext,
            result: Flow<Status>,
        ) -> Flow {
            log(cx).push(INSIDE.0.load(Relaxed).to_string());
            result.map(drop)
        }
    }

    let (_, marks) = subject! {
        register!(middleware, Looks);
        register!(middleware, Counted(&INSIDE));
        register!(middleware, Looks);
    };
    assert_eq!(marks, "work 1 0");
}

#[test]
fn each_half_may_ask_its_own_of_the_task() {
    trait Named {
        const NAME: &str;
    }

    #[derive(Default)]
    struct Asks;

    #[middleware]
    impl Asks {
        fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow {
            Ok(())
        }

        fn after<U>(&self, _: &mut U, cx: &mut RunContext, result: Flow<Status>) -> Flow
        where
            U: Named,
        {
            log(cx).push(U::NAME);
            result.map(drop)
        }
    }

    op!(Subject { register!(middleware, Asks); } |_, _| Ok(()));

    impl Named for Subject {
        const NAME: &str = "named";
    }

    assert_eq!(run!(Subject).1, "named");
}

#[test]
fn an_impl_with_call_keeps_before_and_after_as_its_own_methods() {
    #[derive(Default)]
    struct Old;

    #[middleware(also_sync)]
    impl Old {
        fn before(&self) -> &str {
            "helper"
        }

        async fn call_async<T: Task + Send>(
            &self,
            task: &mut T,
            cx: &mut RunContext,
            next: impl AsyncNext<T>,
        ) -> Flow {
            log(cx).push(self.before());
            next.run(task, cx).await.map(drop)
        }
    }

    assert_eq!(subject!(register!(middleware, Old);).1, "helper work");
}

#[test]
fn halves_run_inside_the_built_ins_around_them() {
    fn is_inside() -> Flow {
        assert_eq!(Correlator::current().as_deref(), Some("id"));
        Ok(())
    }

    let (result, marks) = subject! {
        register!(middleware, Timeout::new(Duration::from_secs(600)));
        register!(middleware, Half::new("a").enter(|cx| Ok(cx.deadline().map(drop).ok_or("no deadline")?)));
        register!(middleware, Correlate::new("id"));
        register!(middleware, Half::new("b").enter(|_| is_inside()).leave(|_| is_inside()));
    };
    assert!(result.unwrap().is_success());
    assert_eq!(marks, "a> b> work <b:success <a:success");
}
