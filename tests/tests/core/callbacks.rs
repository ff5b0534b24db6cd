//! Every way to write and remove a callback.

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{mark, trace, yield_once};

#[callback]
fn function<T: Task>(_: &mut T, _: &mut RunContext) -> Flow {
    mark("function");
    Ok(())
}

#[callback]
fn short(_: &impl Task) {
    mark("short");
}

#[callback]
async fn awaited<T: Task + Send>(_: &mut T, cx: &RunContext) {
    yield_once().await;
    mark(cx.task_name());
}

struct Say(&'static str);

#[callback]
impl Say {
    fn call<T>(&self, _: &T, _: &RunContext) {
        mark(self.0);
    }
}

struct Base;

#[stack]
impl Base {
    register!(on_success, function, short, Say("instance"));
    register!(on_success, Say, with: |_, cx| Say(cx.status().unwrap().as_str()));
    register!(on_success, Self::inherited);
    register!(on_success, |_| mark("labelled"), name: "label");
    register!(on_complete, function);

    fn inherited<T>(_: &T) {
        mark("inherited");
    }
}

const INHERITED: &str = "function function short instance success inherited labelled";

#[test]
fn sync_callbacks_fire_in_order_after_inherited_ones() {
    #[task]
    struct Subject(u32);

    #[task(extends = Base)]
    impl Subject {
        register!(on_success, Self::reads, Self::writes, Self::elsewhere);
        register!(
            on_success,
            |task: &Self| mark(task.0.to_string()),
            |task, cx| {
                task.0 += *cx.require::<u32>()?;
                Ok(())
            }
        );
        register!(on_success, P, Q, unless: |task| task.0 > 0);
        register!(around_execution, Self::wrap, |task, cx, next| next
            .run(task, cx)
            .map(|_| mark("inline")));

        fn work(&mut self) {}
        fn reads(&self) {
            mark("reads");
        }
        fn writes(&mut self, _: &mut RunContext) -> Flow {
            self.0 += 1;
            Ok(())
        }
        fn wrap(&mut self, cx: &mut RunContext, next: impl Next<Self>) -> Flow {
            next.run(self, cx).map(|_| mark("wrap"))
        }
    }

    impl Subject {
        fn elsewhere(&mut self) {
            self.0 += 10;
        }
    }

    assert_eq!(
        Subject(0)
            .execute_in(RunContext::new().with(100_u32))
            .unwrap()
            .task()
            .0,
        111
    );
    assert_eq!(trace(), format!("inline wrap {INHERITED} reads 11"));
}

#[test]
fn an_async_task_takes_sync_and_async_kinds_of_callback() {
    #[task]
    struct Subject(u32);

    #[task(extends = Base)]
    impl Subject {
        register!(on_success, Self::later, Self::now, awaited);
        register!(on_success, async |task, cx| {
            yield_once().await;
            task.0 += *cx.require::<u32>()?;
            Ok(())
        });
        register!(on_success, |task| async move { mark(task.0.to_string()) }, Self::later, if: true);
        register!(around_execution, Self::wrap);

        async fn work(&mut self) {}
        fn now(&self) {
            mark("now");
        }
        async fn later(&self) {
            yield_once().await;
            mark("later");
        }
        async fn wrap(&mut self, cx: &mut RunContext, next: impl AsyncNext<Self>) -> Flow {
            next.run(self, cx).await?;
            mark("wrap");
            Ok(())
        }
    }

    assert!(pollster::block_on(Subject(0).execute_in(RunContext::new().with(5_u32))).is_ok());
    assert_eq!(
        trace(),
        format!("wrap {INHERITED} later now Subject 5 later")
    );
}

#[test]
fn deregister_drops_matches_of_one_event_or_all_of_it() {
    #[task]
    struct Picky;

    #[task(extends = Base)]
    impl Picky {
        register!(on_success, Self::inherited, Self::dropped);
        deregister!(
            on_success,
            function,
            Say,
            "label",
            Base::inherited,
            Self::dropped,
            R
        );
        fn work(&mut self) {}
        fn inherited(&self) {
            mark("own");
        }
        fn dropped(&self) {
            mark("dropped");
        }
    }

    #[task]
    struct Clean;

    #[task(extends = Base)]
    impl Clean {
        register!(on_success, awaited);
        deregister!(on_success);
        register!(on_success, P);
        fn work(&mut self) {}
    }

    assert!(Picky.execute().is_ok());
    assert_eq!(trace(), "function short own");
    assert!(Clean.execute().is_ok());
    assert_eq!(trace(), "function P");
}
