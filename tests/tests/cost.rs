//! What is built late or used again stays correct, and allocates no more than stated.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{Correlate, Correlator, Timeout, Timing};
use cmdx::prelude::*;
use serde_json::json;

/// The allocations of a run on a thread that has made one before.
fn allocations(run: impl Fn()) -> u64 {
    run();
    allocation_counter::measure(run).count_total
}

#[task]
struct Does(fn(&mut RunContext) -> Flow);

#[task]
impl Does {
    fn work(&mut self, cx: &mut RunContext) -> Flow {
        self.0(cx)
    }
}

macro_rules! under {
    ([$($statements:tt)*] $work:expr) => {{
        #[task]
        struct Subject;

        #[task]
        impl Subject {
            $($statements)*
            fn work(&mut self, cx: &mut RunContext) -> Flow {
                let work: fn(&mut RunContext) -> Flow = $work;
                work(cx)
            }
        }

        Subject.execute()
    }};
}

fn declined(_: &mut RunContext) -> Flow {
    fail!("declined", code: "declined", "http-status": 402, again: false)
}

#[test]
fn a_halt_of_literals_allocates_nothing_and_has_its_keys() {
    let keys = json!({"code": "declined", "http-status": 402, "again": false});
    let run = || {
        let outcome = Does(declined).execute().unwrap();
        assert_eq!(
            (outcome.reason(), outcome.code()),
            (Some("declined"), Some("declined"))
        );
        assert_eq!(outcome.metadata(), keys.as_object().unwrap());
    };
    assert_eq!(allocations(run), 0);
}

#[test]
fn literal_keys_mix_with_other_metadata_as_any_halts_do() {
    let outcome = under!([
        register!(middleware, Correlate);
        register!(middleware, Timing);
        register!(on_failed, |_, cx| { cx.metadata_mut().insert("code".into(), "later".into()); });
    ] declined)
    .unwrap();
    assert_eq!(
        (outcome.code(), outcome.metadata().len()),
        (Some("declined"), 5)
    );

    let outcome = under!([
        register!(on_failed, |_, cx| { cx.metadata_mut().insert("code".into(), "later".into()); });
    ] declined)
    .unwrap();
    assert_eq!(
        (outcome.reason(), outcome.code()),
        (Some("declined"), Some("declined"))
    );

    let thrown = Does(|cx| {
        cx.metadata_mut().insert("code".into(), "parent".into());
        cx.step(Does(declined))
    });
    assert_eq!(thrown.execute().unwrap().code(), Some("declined"));
}

#[test]
fn a_discarded_attempt_takes_its_literal_keys_with_it() {
    let outcome = under!([
        register!(middleware, |task, cx, next| {
            next.attempt(task, cx)?;
            cx.metadata_mut().insert("second".into(), true.into());
            next.run(task, cx).map(drop)
        });
    ] |cx| if cx.metadata().is_empty() { declined(cx) } else { Ok(()) })
    .unwrap();
    assert_eq!(outcome.metadata().keys().collect::<Vec<_>>(), ["second"]);
}

#[test]
fn halts_that_only_look_literal_are_built_each_time() {
    fn halt(n: i32, form: u8) -> Flow {
        match form {
            0 => fail!("{n}", code: "braces"),
            1 => fail!("no", code: "variable", n: n),
            2 => fail!("no", n: -n),
            _ => fail!("no", code: "caused", cause: "text"),
        }
    }

    #[task]
    struct Halts(i32, u8);

    #[task]
    impl Halts {
        fn work(&mut self) -> Flow {
            halt(self.0, self.1)
        }
    }

    for n in [1, 2] {
        let [braces, variable, negated, caused] =
            [0, 1, 2, 3].map(|form| Halts(n, form).execute().unwrap());
        assert_eq!(
            (braces.reason(), braces.code()),
            (Some(&*n.to_string()), Some("braces"))
        );
        assert_eq!(
            (&variable.metadata()["n"], &negated.metadata()["n"]),
            (&json!(n), &json!(-n))
        );
        assert_eq!(caused.cause().unwrap().to_string(), "text");
    }
}

#[test]
fn a_correlation_id_that_is_made_late_is_the_same_for_every_reader() {
    thread_local!(static SEEN: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

    assert_eq!(
        allocations(|| drop(under!([register!(middleware, Correlate);] |_| Ok(())))),
        0
    );
    let outcome = under!([register!(middleware, Correlate);] |cx| {
        let child = cx.run(Does(|_| Ok(())))?;
        assert!(child.metadata().is_empty());
        let apart = under!([register!(middleware, Correlate);] |_| Ok(()))?;
        let ids = [child.correlation_id(), apart.correlation_id(), cx.correlation_id()].map(|id| id.map(str::to_owned));
        SEEN.set(ids.into_iter().chain([Correlator::current()]).map(Option::unwrap).collect());
        Ok(())
    }).unwrap();
    let id = outcome.chain_id().to_string();
    assert_eq!(SEEN.take(), [&*id; 4]);
    assert_eq!(json!(outcome)["metadata"], json!({"correlation_id": id}));
    assert_eq!(outcome.report().clone().correlation_id(), Some(&*id));
}

#[test]
fn a_chain_id_that_was_read_before_a_nested_run_is_that_runs_too() {
    let outcome = Does(|cx| {
        let id = cx.chain_id();
        assert_eq!(
            (cx.run(Does(|_| Ok(())))?.chain_id(), cx.chain_id()),
            (id, id)
        );
        Ok(())
    });
    assert!(outcome.execute().unwrap().is_success());
}

#[test]
fn no_two_chains_on_a_thread_have_one_id_whoever_reads_it_and_whenever() {
    #[task]
    struct Parent;

    #[task]
    impl Parent {
        fn work(&mut self, cx: &mut RunContext) -> Flow<Report> {
            Ok(cx.run(Does(|_| Ok(())))?.into_report())
        }
    }

    let child = || Parent.execute().unwrap().into_value().unwrap();
    let mut ids = vec![child().chain_id(), child().chain_id()];
    drop(child());
    let (read_late, read_elsewhere) = (child(), child());
    ids.push(child().chain_id());
    ids.push(read_late.chain_id());
    let parent = Parent.execute().unwrap();
    let apart = std::thread::spawn(move || read_elsewhere.chain_id());
    ids.extend([parent.chain_id(), apart.join().unwrap()]);
    assert_eq!(parent.value().unwrap().chain_id(), parent.chain_id());
    drop((parent, read_late));
    ids.push(child().chain_id());
    assert_eq!(HashSet::<_>::from_iter(&ids).len(), 7, "{ids:?}");
}

#[test]
fn typed_values_a_sync_deadline_and_nested_runs_allocate_nothing() {
    let pool = Arc::new(1_u8);
    let with_values =
        || drop(Does(|_| Ok(())).execute_in(RunContext::new().with(pool.clone()).with(2_u16)));
    assert_eq!(allocations(with_values), 0);
    assert_eq!(Arc::strong_count(&pool), 1);
    assert_eq!(
        allocations(|| drop(under!([register!(middleware, Timeout::secs(60));] |_| Ok(())))),
        0
    );
    let nests = || Does(|cx| (0..3).try_for_each(|_| Ok(cx.run(Does(|_| Ok(()))).map(drop)?)));
    assert_eq!(allocations(|| drop(nests().execute())), 0);
}

#[test]
fn nothing_of_one_run_reaches_the_next_on_its_thread() {
    let leaves_much = Does(|cx| {
        cx.insert(7_u32);
        cx.run(Does(|cx| Ok(_ = cx.insert(8_u32))))?
            .strict()
            .map(drop)?;
        cx.set_deadline(cmdx::now() - Duration::from_secs(1));
        cx.on_commit(|| Err::<(), _>("must not run"));
        Ok(())
    });
    assert!(leaves_much.execute().unwrap().is_failed());
    let next = Does(|cx| {
        assert_eq!((cx.get::<u32>(), cx.deadline()), (None, None));
        assert_eq!(cx.insert(9_u32), None);
        cx.run(Does(|cx| {
            assert_eq!(cx.get(), Some(&9_u32));
            Ok(())
        }))?
        .strict()
        .map(drop)?;
        Ok(())
    });
    let outcome = next.execute_in(RunContext::new().with(1_u8)).unwrap();
    assert!(
        outcome.is_success() && outcome.unfinished().is_empty(),
        "{outcome:#}"
    );
}

#[test]
fn a_value_may_run_a_task_as_it_is_dropped_even_as_its_thread_ends() {
    struct Runs(std::sync::mpsc::Sender<bool>);

    impl Drop for Runs {
        fn drop(&mut self) {
            let outcome = Does(|cx| Ok(cx.require::<u8>().map(drop)?))
                .execute_in(RunContext::new().with(1_u8));
            self.0.send(outcome.unwrap().is_success()).unwrap();
        }
    }

    thread_local!(static LAST: RefCell<Option<RunContext>> = const { RefCell::new(None) });
    let (sender, results) = std::sync::mpsc::channel();
    let thread = std::thread::spawn(move || {
        // Set up first, so that it is dropped after the pool.
        LAST.set(None);
        drop(RunContext::new().with(Runs(sender.clone())));
        LAST.set(Some(RunContext::new().with(Runs(sender))));
    });
    thread.join().unwrap();
    assert_eq!(results.iter().collect::<Vec<_>>(), [true, true]);
}
