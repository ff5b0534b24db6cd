//! An answer that was made from one caller's value goes to no other.

use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{Cache, Idempotent, RedisStore, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::drop_after;
use fastrand::Rng;
use futures_util::future::BoxFuture;

use crate::databases::{Database, Driver, execute_on, note, on_each_driver};

#[derive(Clone)]
struct Caller(&'static str);

fn name(cx: &RunContext) -> &'static str {
    cx.get::<Caller>().map_or("nobody", |caller| caller.0)
}

fn of(name: &'static str) -> RunContext {
    RunContext::new().with(Caller(name))
}

fn refusal<T>(result: Result<Outcome<T>, cmdx::Error>) -> String {
    format!(
        "{:#}",
        anyhow::Error::from(result.map(drop).expect_err("it is refused"))
    )
}

#[test]
fn a_dependency_is_refused_before_work_and_the_error_teaches() {
    #[task]
    struct Statement;

    #[task]
    impl Statement {
        register!(middleware, Cache);
        register!(retry, limit: 3, delay: Duration::MAX);
        register!(after_execution, || -> Flow { panic!("no callback runs") });
        fn work(&mut self, _caller: Option<Caller>) {
            panic!("it does not start")
        }
    }

    for cx in [of("ada"), RunContext::new()] {
        let message = refusal(Statement.execute_in(cx));
        for part in [
            "Statement",
            "audience::Caller`",
            "`Cache`",
            "`.prefix(…)`",
            "`.shared()`",
        ] {
            assert!(message.contains(part), "{message}");
        }
    }
}

#[test]
fn only_what_came_from_outside_counts_and_only_for_an_answer_that_would_be_stored() {
    #[task]
    struct Read(&'static str);

    #[task]
    impl Read {
        register!(middleware, Cache::default().in_process());
        register!(before_execution, |task, cx| if task.0 == "own" {
            cx.insert(Caller("system"));
        });

        fn work(&mut self, cx: &mut RunContext) -> Flow {
            match self.0 {
                "store" => _ = cx.get::<RedisStore>(),
                "change" => _ = cx.get_mut::<Caller>(),
                "take" => _ = cx.remove::<Caller>(),
                "skip" => skip!("{}", name(cx)),
                "fail" => fail!("{}", name(cx)),
                _ => _ = name(cx),
            }
            Ok(())
        }
    }

    #[task]
    struct Undone;

    #[task]
    impl Undone {
        fn work(&mut self, cx: &mut RunContext) -> Flow {
            cx.on_undo(Read("read"));
            fail!()
        }
    }

    let is_refused = |way| Read(way).execute_in(of("ada")).is_err();
    assert_eq!(["read", "change", "take"].map(is_refused), [true; 3]);
    assert_eq!(["own", "store", "skip", "fail"].map(is_refused), [false; 4]);
    assert!(
        Undone
            .execute_in(of("ada"))
            .unwrap()
            .unfinished()
            .is_empty()
    );
}

#[tokio::test(start_paused = true)]
async fn what_follows_a_dropped_or_late_layer_is_not_held_against_it() {
    #[task]
    struct Slow;

    #[task]
    impl Slow {
        register!(middleware, Timeout::secs(1));
        register!(middleware, Cache);
        async fn work(&mut self, cx: &mut RunContext) {
            name(cx);
            std::future::pending().await
        }
    }

    #[task]
    struct Plain;

    #[task]
    impl Plain {
        async fn work(&mut self, caller: Caller) -> Flow<&'static str> {
            Ok(caller.0)
        }
    }

    #[task]
    struct Parent;

    #[task]
    impl Parent {
        async fn work(&mut self, cx: &mut RunContext) -> Flow<&'static str> {
            assert!(drop_after(1, cx.run_async(Slow)).await.is_none());
            assert_eq!(cx.run_async(Slow).await?.code(), Some("timeout"));
            cx.step_async(Plain).await
        }
    }

    assert_eq!(
        Parent.execute_in(of("ada")).await.unwrap().value(),
        Some(&"ada")
    );
}

/// Where a task reads the caller.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Reader {
    Nowhere,
    Dependency,
    Layer,
    Gate,
    Callback,
    Work,
    Retry,
}

/// What a task's `Cache` or `Idempotent` has been told, if it has one.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Told {
    NoLayer,
    Nothing,
    Caller,
    Shared,
}

#[derive(Debug)]
struct Plan {
    id: u64,
    reader: Reader,
    told: Told,
    are_joined: bool,
    children: Vec<Arc<Plan>>,
}

impl Plan {
    fn random(random: &mut Rng, depth: u8) -> Arc<Self> {
        let readers = [
            Reader::Dependency,
            Reader::Layer,
            Reader::Gate,
            Reader::Callback,
            Reader::Work,
            Reader::Retry,
        ];
        Arc::new(Self {
            id: fastrand::u64(..),
            reader: *readers.get(random.usize(..20)).unwrap_or(&Reader::Nowhere),
            told: [
                Told::NoLayer,
                Told::NoLayer,
                Told::Nothing,
                Told::Nothing,
                Told::Caller,
                Told::Shared,
            ][random.usize(..6)],
            are_joined: random.bool(),
            children: (0..random.u8(..=depth))
                .map(|_| Self::random(random, depth - 1))
                .collect(),
        })
    }

    fn any(&self, test: &impl Fn(&Self) -> bool) -> bool {
        test(self) || self.children.iter().any(|child| child.any(test))
    }

    fn reads_inside(&self) -> bool {
        self.reader != Reader::Nowhere
            || self
                .children
                .iter()
                .any(|child| child.told == Told::Caller || child.reads_inside())
    }

    /// Runs it for three callers, checks the answers, and says whether it was refused.
    async fn check(
        &self,
        mark: &str,
        mut run: impl AsyncFnMut(&'static str) -> Option<(String, bool)>,
    ) -> bool {
        let is_refused = self.any(&|plan| plan.told == Told::Nothing && plan.reads_inside());
        assert_eq!(run("ada").await.is_none(), is_refused, "{self:?}");
        let is_shared = self.any(&|plan| plan.told == Told::Shared && plan.reads_inside());
        let eves = run("eve").await;
        assert!(
            is_shared || eves.as_ref().is_none_or(|(text, _)| !text.contains("ada")),
            "{self:?}"
        );
        if !is_refused {
            assert_eq!(
                eves.unwrap().1,
                matches!(self.told, Told::Nothing | Told::Shared),
                "{mark}: {self:?}"
            );
            assert_eq!(
                run("ada").await.unwrap().1,
                self.told != Told::NoLayer,
                "{mark}: {self:?}"
            );
        }
        is_refused
    }
}

fn answer<T: cmdx::Returns<String>>(
    result: Result<Outcome<T>, cmdx::Error>,
    mark: &str,
) -> Option<(String, bool)> {
    let outcome = result.ok().filter(|outcome| outcome.is_success())?;
    Some((
        outcome.value()?.clone(),
        outcome.metadata().contains_key(mark),
    ))
}

#[task]
struct Greeter;

#[task]
impl Greeter {
    fn work(&mut self, caller: Caller) -> Flow<String> {
        Ok(caller.0.to_owned())
    }
}

#[derive(Default)]
struct Reading;

#[middleware]
impl Reading {
    fn before<T: Task>(&self, _: &mut T, cx: &mut RunContext) -> Flow {
        let caller = name(cx);
        cx.metadata_mut().insert("seen".into(), caller.into());
        Ok(())
    }
}

/// Declares `Node`, which follows a plan under these layers.
macro_rules! node {
    ($($layers:tt)*) => {
        #[task]
        struct Node { id: u64, #[input(skip)] plan: Arc<Plan>, #[input(skip)] seen: String }

        fn node(plan: &Arc<Plan>) -> Node { Node { id: plan.id, plan: plan.clone(), seen: String::new() } }

        works!(Node {
            $($layers)*
            register!(middleware, Reading, if: |task| task.plan.reader == Reader::Layer);
            register!(before_execution, |task| task.seen += "ada", if: |task, cx| task.plan.reader == Reader::Gate && name(cx) == "ada");
            register!(before_validation, |task, cx| task.seen += name(cx), if: |task| task.plan.reader == Reader::Callback);
            register!(retry, on: [cmdx_tests::Flaky], limit: 1, delay: Duration::ZERO);
        } -> String);

        impl Node {
            fn body<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow<String>> {
                Box::pin(async move {
                    match self.plan.reader {
                        Reader::Dependency => self.seen += &cx.step(Greeter)?,
                        Reader::Work => self.seen += name(cx),
                        Reader::Retry if cx.retries() == 0 => { self.seen += name(cx); Err(cmdx_tests::Flaky)? }
                        _ => {}
                    }
                    let seen = format!("{}{:?}", self.seen, cx.metadata().get("seen"));
                    Ok(seen + &children(cx, &self.plan).await?.concat())
                })
            }
        }
    };
}

mod cached {
    use super::*;

    crate::databases::task_macros!(($) async);

    node! {
        register!(middleware, Cache, if: |task| task.plan.told != Told::NoLayer, with: |task, cx| match task.plan.told {
            Told::Caller => Cache::default().prefix(name(cx)),
            Told::Shared => Cache::default().shared(),
            _ => Cache::default(),
        });
    }

    async fn children(cx: &mut RunContext, plan: &Plan) -> Flow<Vec<String>> {
        let nodes = Vec::from_iter(plan.children.iter().map(node));
        cx.join_all_async(nodes, if plan.are_joined { 8 } else { 1 })
            .await
    }

    async fn no_caller_gets_anothers_answer(context: impl Fn(&'static str) -> RunContext) {
        let mut refused = 0;
        for seed in 0..500 {
            let plan = Plan::random(&mut Rng::with_seed(seed), 3);
            let run = async |caller| answer(run(node(&plan), context(caller)).await, "cache_hit");
            refused += u32::from(plan.check("cache_hit", run).await);
        }
        assert!((100..400).contains(&refused), "{refused}");
    }

    #[tokio::test]
    async fn no_caller_gets_anothers_answer_in_process() {
        no_caller_gets_anothers_answer(of).await;
    }

    #[tokio::test]
    #[ignore = "needs Redis at CMDX_REDIS_URL"]
    async fn no_caller_gets_anothers_answer_in_redis() {
        let (store, ..) = crate::in_redis::shared_server();
        no_caller_gets_anothers_answer(|caller| of(caller).with(store.clone())).await;
    }
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        node! {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, if: |task| task.plan.told != Told::NoLayer, with: |task, cx| match task.plan.told {
                Told::Caller => Idempotent::key(task.id).scope(name(cx)),
                Told::Shared => Idempotent::key(task.id).shared(),
                _ => Idempotent::key(task.id),
            });
        }

        async fn children(cx: &mut RunContext, plan: &Plan) -> Flow<Vec<String>> {
            let mut answers = Vec::new();
            for child in &plan.children { answers.push(step(cx, node(child)).await?); }
            Ok(answers)
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn no_caller_gets_anothers_replay() {
            let (database, mut refused) = (Database::with_keys(DRIVER, 1).await, 0);
            for seed in 0..200 {
                let plan = Plan::random(&mut Rng::with_seed(seed), 3);
                let run = async |caller| answer(run(node(&plan), database.context().with(Caller(caller))).await, "replayed");
                refused += u32::from(plan.check("replayed", run).await);
            }
            assert!((40..160).contains(&refused), "{refused}");
        }

        #[task]
        struct Write { key: Option<u64>, is_cached: bool, reads_caller: bool }

        works!(Write {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::optional_key(task.key));
            register!(middleware, Cache, if: |task| task.is_cached);
        } -> ());

        impl Write {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                if self.reads_caller { name(cx); }
                execute_on(DRIVER, cx, note("written")).await
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn the_connection_counts_for_a_cache_and_not_for_the_keys_that_it_holds() {
            let database = Database::with_keys(DRIVER, 1).await;
            let write = |key, is_cached, reads_caller| run(Write { key, is_cached, reads_caller }, database.context());
            let message = refusal(write(None, true, false).await);
            assert!(message.contains("Pool<") || message.contains("SharedConnection`"), "{message}");
            assert!(refusal(write(Some(1), false, true).await).contains("`.scope(…)`"));
            assert!(database.take_notes().await.is_empty());
            assert!(write(Some(1), false, false).await.unwrap().is_success());
            assert!(write(None, false, true).await.unwrap().is_success());
        }
    };
}

on_each_driver!(suite);
