//! Every way to write a middleware and a gate.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{gate, mark, trace, yield_once};

#[derive(Default)]
struct Tag {
    text: &'static str,
}

#[middleware(also_sync)]
impl Tag {
    const LOUD: Self = Self::new("LOUD");

    const fn new(text: &'static str) -> Self {
        Self { text }
    }

    fn or(self, text: &'static str) -> Self {
        if self.text.is_empty() {
            Self { text }
        } else {
            self
        }
    }

    async fn call_async<T, N>(&self, task: &mut T, cx: &mut RunContext, next: N) -> Flow
    where
        T: Task + Send,
        N: AsyncNext<T>,
    {
        mark(self.text);
        next.run(task, cx).await?;
        Ok(())
    }
}

fn make() -> Tag {
    Tag::new("made")
}

trait Named {
    fn name(&self) -> &'static str;
}

struct Instances;

#[stack(requires(Named))]
impl Instances {
    register!(middleware, Tag::new("call"));
    register!(middleware, Tag { text: "literal" });
    register!(middleware, Tag::default().or("chain"));
    register!(middleware, make() as Tag);
    register!(middleware, const { Tag::new("const") });
    register!(middleware, (Tag::LOUD));
    register!(middleware, Tag, with: |task| Tag::new(task.name()));
    register!(middleware, Tag, with: |_, cx| Tag::new(cx.task_name()));
    register!(middleware, Tag, with: Self::tag, if: |task| !task.name().is_empty());

    fn tag<T: Named>(task: &T) -> Tag {
        Tag::new(task.name())
    }
}

#[test]
fn sync_forms() {
    #[task]
    struct Subject(&'static str);

    impl Named for Subject {
        fn name(&self) -> &'static str {
            self.0
        }
    }

    #[task(extends = Instances)]
    impl Subject {
        register!(middleware, |task, cx, next| {
            task.0 = "inline";
            next.run(task, cx).map(drop)
        });
        fn work(&mut self) {
            mark(self.0);
        }
    }

    for name in ["one", "two"] {
        assert!(Subject(name).execute().unwrap().is_success());
        assert_eq!(
            trace(),
            format!("call literal chain made const LOUD {name} Subject {name} inline")
        );
    }
}

#[task]
struct Spawned(&'static str);

impl Named for Spawned {
    fn name(&self) -> &'static str {
        self.0
    }
}

#[task(extends = Instances)]
impl Spawned {
    register!(middleware, async |task, cx, next| {
        yield_once().await;
        task.0 = "inline";
        let status = next.run(task, cx).await?;
        cx.metadata_mut()
            .insert("inner".into(), status.as_str().into());
        Ok(())
    });

    async fn work(&mut self) {
        yield_once().await;
        mark(self.0);
    }
}

#[test]
fn async_forms_under_block_on() {
    assert!(
        pollster::block_on(Spawned("one").execute())
            .unwrap()
            .is_success()
    );
    assert_eq!(
        trace(),
        "call literal chain made const LOUD one Spawned one inline"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn async_forms_under_spawn() {
    let outcome = tokio::spawn(Spawned("one").execute())
        .await
        .unwrap()
        .unwrap();
    assert_eq!(outcome.metadata()["inner"], "success");
    let nested = tokio::spawn(async { Spawned("two").execute_mut(RunContext::new()).await });
    assert!(nested.await.unwrap().unwrap().is_success());
}

#[test]
fn a_dropped_future_drops_its_layers() {
    #[task]
    struct Stuck;

    #[task]
    impl Stuck {
        register!(middleware, A);
        async fn work(&mut self) {
            std::future::pending().await
        }
    }

    let mut run = Box::pin(Stuck.execute());
    assert!(
        run.as_mut()
            .poll(&mut std::task::Context::from_waker(std::task::Waker::noop()))
            .is_pending()
    );
    drop(run);
    assert_eq!(trace(), "A> <A");
}

#[test]
fn an_instance_is_built_once_and_shared_by_tasks_and_threads() {
    static BUILT: AtomicU32 = AtomicU32::new(0);

    struct Limit(AtomicU32);

    #[middleware(also_sync)]
    impl Limit {
        fn new(runs: u32) -> Self {
            BUILT.fetch_add(1, SeqCst);
            Self(runs.into())
        }

        async fn call_async<T: Task + Send>(
            &self,
            task: &mut T,
            cx: &mut RunContext,
            next: impl AsyncNext<T>,
        ) -> Flow {
            if self
                .0
                .fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
                .is_err()
            {
                skip!("over the limit");
            }
            next.run(task, cx).await.map(drop)
        }
    }

    struct Base;

    #[stack]
    impl Base {
        register!(middleware, Limit::new(1));
    }

    #[task]
    struct First;

    #[task(extends = Base)]
    impl First {
        fn work(&mut self) {}
    }

    #[task]
    struct Second;

    #[task(extends = Base)]
    impl Second {
        async fn work(&mut self) {}
    }

    let (start, admitted) = (Barrier::new(8), AtomicU32::new(0));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                start.wait();
                admitted.fetch_add(First.execute().unwrap().is_success().into(), SeqCst);
                admitted.fetch_add(
                    pollster::block_on(Second.execute())
                        .unwrap()
                        .is_success()
                        .into(),
                    SeqCst,
                );
            });
        }
    });
    assert_eq!((admitted.into_inner(), BUILT.load(SeqCst)), (1, 1));
}

#[test]
fn gate_forms_are_asked_on_every_run() {
    static FLAG: AtomicBool = AtomicBool::new(true);
    static STATIC: Once = Once(AtomicBool::new(false));
    const ON: bool = true;

    #[derive(Default)]
    struct Once(AtomicBool);

    impl<T> Gate<T> for Once {
        fn allows(&self, _: &T, _: &RunContext) -> bool {
            !self.0.swap(true, SeqCst)
        }
    }

    impl Once {
        fn flag() -> bool {
            FLAG.load(SeqCst)
        }
    }

    fn free(task: &Subject) -> bool {
        task.0
    }

    fn generic<T>(_: &T, cx: &RunContext) -> bool {
        cx.get::<u8>().is_some()
    }

    #[task]
    struct Subject(bool);

    #[task]
    impl Subject {
        register!(middleware, Tag::new("method"), if: Self::is_on);
        register!(middleware, Tag::new("elsewhere"), if: Self::is_on_elsewhere);
        register!(middleware, Tag::new("free"), if: free);
        register!(middleware, Tag::new("generic"), if: generic);
        register!(middleware, Tag::new("closure"), unless: |task, _| !task.0);
        register!(middleware, Tag::new("call"), if: Once::flag());
        register!(middleware, Tag::new("expression"), if: ON && FLAG.load(SeqCst));
        register!(middleware, Tag::new("type"), if: Once);
        register!(middleware, Tag::new("angled"), if: <Once>);
        register!(middleware, Tag::new("instance"), if: Once::default());
        register!(middleware, Tag::new("cast"), if: Default::default() as Once);
        register!(middleware, Tag::new("static"), if: STATIC);
        register!(middleware, Tag::new("constant"), if: ON);
        fn work(&mut self) {}
        fn is_on(&self) -> bool {
            self.0
        }
    }

    impl Subject {
        fn is_on_elsewhere(&self, _: &RunContext) -> bool {
            self.0
        }
    }

    assert!(
        Subject(true)
            .execute_in(RunContext::new().with(0_u8))
            .is_ok()
    );
    let all = "method elsewhere free generic closure call expression type angled instance cast static constant";
    assert_eq!(trace(), all);
    FLAG.store(false, SeqCst);
    assert!(Subject(false).execute().is_ok());
    assert_eq!(trace(), "constant");
}

#[test]
fn gates_are_asked_as_the_layer_is_reached_with_if_first() {
    #[task]
    struct Subject;

    #[task]
    impl Subject {
        register!(middleware, A, unless: gate("unless", false), if: gate("if", true));
        register!(middleware, B, unless: gate("unless", false), if: gate("if", false));
        fn work(&mut self) {}
    }

    assert!(Subject.execute().is_ok());
    assert_eq!(trace(), "if unless A> if <A");
}
