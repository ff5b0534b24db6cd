//! Tasks inside tasks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::parts::Forget;
use cmdx_tests::{Flaky, mark, trace};

/// Runs any closure as its work.
#[task]
struct Step(fn(&mut RunContext) -> Flow);

#[task]
impl Step {
    fn work(&mut self, cx: &mut RunContext) -> Flow {
        (self.0)(cx)
    }
}

#[task]
struct Bottom;

#[task]
impl Bottom {
    fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.metadata_mut()
            .extend([("own".into(), "bottom".into()), ("only".into(), 1.into())]);
        fail!("declined", code: "card", cause: Flaky)
    }
}

#[task]
struct Descend(u32);

#[task]
impl Descend {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.metadata_mut().extend([
            ("own".into(), self.0.into()),
            ("code".into(), "mine".into()),
        ]);
        match self.0 {
            0 => throw!(cx.run(Bottom)?),
            depth => throw!(cx.run_async(Descend(depth - 1)).await?),
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_deep_failure_reaches_the_top_whole() {
    let outcome = tokio::spawn(Descend(3).execute()).await.unwrap().unwrap();
    assert_eq!(outcome.to_string(), "Descend failed in Bottom: declined");
    assert!(outcome.cause().unwrap().is::<Flaky>());
    assert_eq!(
        serde_json::json!(outcome.metadata()),
        serde_json::json!({ "code": "card", "own": 3, "only": 1 })
    );
}

#[test]
fn a_strict_failure_passed_on_with_a_question_mark_keeps_its_origin() {
    let outcome = Step(|cx| Ok(cx.run(Bottom)?.strict().map(drop)?))
        .execute()
        .unwrap();
    assert_eq!(outcome.origin(), Some("Bottom"));
}

#[test]
fn a_sync_task_runs_itself_and_throw_ignores_a_skip() {
    #[task]
    struct Count(u32);

    #[task]
    impl Count {
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            let Some(less) = self.0.checked_sub(1) else {
                skip!()
            };
            let inner = cx.run(Count(less))?;
            throw!(inner);
            mark(inner.status().as_str());
            Ok(())
        }
    }

    assert!(Count(2).execute().unwrap().is_success());
    assert_eq!(trace(), "skipped success");
}

#[test]
fn a_child_shares_ids_the_deadline_and_values() {
    let parent = Step(|cx| {
        cx.set_correlation_id("request");
        cx.set_deadline(cmdx::now() + Duration::from_secs(3_600));
        let child = cx.run(Step(|cx| {
            assert!(cx.deadline().is_some());
            *cx.require_mut::<u32>()? += 1;
            cx.insert("child");
            cx.insert(0_u8);
            assert_eq!(cx.get(), Some(&"child"));
            Ok(())
        }))?;
        assert!(child.is_success());
        assert_eq!(
            (child.chain_id(), child.correlation_id()),
            (cx.chain_id(), Some("request"))
        );
        assert_ne!(child.task_id(), cx.task_id());
        assert_eq!(
            (cx.get(), cx.get(), cx.get::<u8>()),
            (Some(&2_u32), Some(&"parent"), None)
        );
        Ok(())
    });
    assert!(
        parent
            .execute_in(RunContext::new().with(1_u32).with("parent"))
            .unwrap()
            .is_success()
    );
}

#[test]
fn a_panicking_child_gives_the_values_back() {
    let parent = Step(|cx| {
        let child = Step(|cx| panic!("{:?}", cx.insert(2_u32)));
        assert!(catch_unwind(AssertUnwindSafe(|| cx.run(child).is_ok())).is_err());
        assert_eq!(cx.get(), Some(&1_u32));
        Ok(())
    });
    assert!(
        parent
            .execute_in(RunContext::new().with(1_u32))
            .unwrap()
            .is_success()
    );
}

#[test]
fn no_parent_hides_a_childs_missing_yield() {
    #[task]
    struct Forgetful;

    #[task]
    impl Forgetful {
        register!(middleware, Forget);
        fn work(&mut self) {}
    }

    #[task]
    struct Parent(fn(&mut RunContext) -> Flow);

    #[task]
    impl Parent {
        register!(retry, delay: Duration::ZERO);
        register!(after_execution, || mark("after"));
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            (self.0)(cx)
        }
    }

    let parents: [fn(&mut RunContext) -> Flow; 5] = [
        |cx| Ok(cx.run(Forgetful).map(drop)?),
        |cx| cx.run(Forgetful).map(drop).or(Ok(())),
        |cx| cx.run(Forgetful).map(drop).or_else(|_| skip!("hidden")),
        |_| Ok(Forgetful.execute().map(drop).map_err(anyhow::Error::new)?),
        |_| fail!(cause: Forgetful.execute().unwrap_err()),
    ];
    for work in parents {
        let error = Parent(work).execute().unwrap_err();
        assert_eq!(
            (error.kind(), error.task_name()),
            (ErrorKind::MissingYield, "Forgetful")
        );
        assert_eq!(trace(), "Forget> <Forget");
    }
}

#[test]
fn work_does_not_start_once_a_layer_has_ignored_a_childs_missing_yield() {
    #[task]
    struct Child;

    #[task]
    impl Child {
        register!(middleware, Forget);
        fn work(&mut self) {}
    }

    #[task]
    struct Parent(bool);

    #[task]
    impl Parent {
        register!(middleware, |task, cx, next| {
            let _ = cx.run(Child);
            next.run(task, cx).map(drop)
        });

        fn work(&mut self) {
            self.0 = true;
        }
    }

    let mut parent = Parent(false);
    assert_eq!(
        parent.execute_mut(RunContext::new()).unwrap_err().kind(),
        ErrorKind::MissingYield
    );
    assert!(!parent.0);
}

#[test]
fn a_panic_keeps_typed_values_for_the_parent_and_then_drops_them() {
    use std::sync::Arc;

    #[derive(Debug, thiserror::Error)]
    #[error("{}", "this message panics".parse::<u8>().unwrap())]
    struct Unprintable;

    #[task]
    struct Child;

    #[task]
    impl Child {
        fn work(&mut self) -> Flow {
            Err(Unprintable.into())
        }
    }

    #[task]
    struct Parent<'a>(&'a mut bool);

    #[task]
    impl Parent<'_> {
        fn work(&mut self, cx: &mut RunContext) {
            let panic = catch_unwind(AssertUnwindSafe(|| cx.run(Child))).unwrap_err();
            *self.0 = cx.get::<Arc<()>>().is_some();
            std::panic::resume_unwind(panic)
        }
    }

    let (value, mut was_kept) = (Arc::new(()), false);
    let cx = RunContext::new().with(value.clone());
    catch_unwind(AssertUnwindSafe(|| Parent(&mut was_kept).execute_in(cx))).unwrap_err();
    assert!(was_kept && Arc::strong_count(&value) == 1);
}
