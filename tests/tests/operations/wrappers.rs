//! `With`, `Optional` and `SerializeValue`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cmdx::SerializeValue;
use cmdx::prelude::*;
use cmdx::step::{Optional, With};
use cmdx_tests::{Flaky, Log};
use serde_json::json;

use crate::context;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Actor(&'static str);

/// How the step ends.
#[derive(Clone, Copy)]
struct End(fn(&mut RunContext) -> Flow<u32>);

fn actor(cx: &RunContext) -> &'static str {
    cx.get::<Actor>().map_or("nobody", |actor| actor.0)
}

op!(
    Undo {} | cx,
    log | {
        log.push(format!("undo:{}", actor(cx)));
        Ok(())
    }
);
op!(
    Commit {} | cx,
    log | {
        log.push(format!("commit:{}", actor(cx)));
        Ok(())
    }
);
op!(Act {
    register!(retry, on: Flaky, limit: 1);
    fn rollback(&mut self, Actor(name): Actor, log: Log) { log.push(format!("rollback:{name}")) }
} |cx, log| {
    log.push(format!("work:{}", actor(cx)));
    cx.on_undo(Undo);
    cx.on_commit(Commit);
    cx.require::<End>()?.0(cx).map(drop)
});
op!(
    Parent {} | cx,
    log | {
        let flow = step!(cx, With(Actor("system"), Act));
        log.push(format!("parent:{}", actor(cx)));
        flow?;
        cx.get::<Flow>().cloned().unwrap_or(Ok(()))
    }
);

fn marks(end: End, then: Flow) -> String {
    let log = Log::default();
    let _ = execute!(
        Parent,
        context(&log).with(Actor("ada")).with(end).with(then)
    );
    log.take()
}

#[test]
fn a_step_and_its_actions_see_its_value_and_the_parent_never_does() {
    let (good, late) = (End(|_| Ok(1)), Err("late".into()));
    assert_eq!(marks(good, Ok(())), "work:system parent:ada commit:system");
    assert_eq!(
        marks(good, late),
        "work:system parent:ada undo:system rollback:system"
    );
    assert_eq!(
        marks(End(|_| fail!("no")), Ok(())),
        "work:system rollback:system undo:system parent:ada"
    );
    assert_eq!(
        marks(End(|_| skip!("no")), Ok(())),
        "work:system parent:ada commit:system"
    );
}

#[test]
fn each_retry_of_a_step_has_its_value() {
    let once = End(|cx| {
        if cx.retries() == 0 {
            Err(Flaky.into())
        } else {
            Ok(1)
        }
    });
    assert_eq!(
        marks(once, Ok(())),
        "work:system undo:system work:system parent:ada commit:system"
    );
}

#[test]
fn after_a_panic_the_parent_has_its_own_value() {
    let log = Log::default();
    let mut cx = context(&log)
        .with(Actor("ada"))
        .with(End(|_| panic!("boom")));
    let step =
        AssertUnwindSafe(|| pollster::block_on(async { step!(cx, With(Actor("system"), Act)) }));
    assert!(catch_unwind(step).is_err());
    assert_eq!(actor(&cx), "ada");
    drop(cx);
    pollster::block_on(log.idle());
    assert_eq!(log.take(), "work:system undo:system rollback:system");
}

valued!(Count {} u32: |cx| cx.require::<End>()?.0(cx));
valued!(Who {} &'static str: |cx| Ok(actor(cx)));

#[test]
fn optional_is_none_only_for_a_skip_with_no_value() {
    let mut cx = context(&Log::default()).with(Actor("ada"));
    let mut optional = |end| {
        let flow = pollster::block_on(async { step!(cx, Optional(With(End(end), Count))) });
        flow.map_err(drop)
    };
    assert_eq!(optional(|_| Ok(1)), Ok(Some(1)));
    assert_eq!(optional(|_| skip!("off")), Ok(None));
    assert_eq!(
        optional(|cx| {
            cx.set_value(2_u32);
            skip!("cached")
        }),
        Ok(Some(2))
    );
    assert_eq!(optional(|_| success!("early")), Err(()));
    assert_eq!(optional(|_| fail!("no")), Err(()));
    assert_eq!(optional(|_| Err(Flaky.into())), Err(()));
    pollster::block_on(async {
        let skips = End(|_| skip!("off"));
        assert!(step!(cx, With(skips, Count)).is_err());
        assert_eq!(step!(cx, With(skips, Optional(Act))).unwrap(), None);
        assert_eq!(
            step!(cx, With(End(|_| Ok(1)), Optional(Act))).unwrap(),
            Some(())
        );
    });
}

#[test]
fn the_innermost_value_wins_and_joined_steps_keep_theirs_apart() {
    let mut cx = RunContext::new()
        .with(Actor("ada"))
        .with(End(|_| skip!("off")));
    pollster::block_on(async {
        let steps = (
            With(Actor("a"), With(Actor("b"), Who)),
            Who,
            Optional(Count),
            Optional(With(Actor("c"), Who)),
        );
        assert_eq!(join!(cx, steps).unwrap(), ("b", "ada", None, Some("c")));
        let all = ["x", "y", "z"].map(|name| With(Actor(name), Who));
        assert_eq!(join_all!(cx, all).unwrap(), ["x", "y", "z"]);
        assert_eq!(
            join_all!(cx, [Optional(Count), Optional(Count)]).unwrap(),
            [None, None]
        );
    });
    assert_eq!(actor(&cx), "ada");
}

fn record<T: SerializeValue>(_: &T, cx: &mut RunContext) -> Flow {
    let value = T::serialize_value(cx, serde_json::value::Serializer)?;
    cx.metadata_mut().insert("value".into(), value);
    Ok(())
}

valued!(Audited { register!(after_execution, |task, cx| record(task, cx)); } u32: |cx| cx.require::<End>()?.0(cx));
op!(Silent { register!(after_execution, |task, cx| record(task, cx)); } |_, _| Ok(()));

#[test]
fn any_tasks_value_can_be_written_and_is_null_if_there_is_none() {
    let value = |end| {
        execute!(Audited, RunContext::new().with(End(end)))
            .unwrap()
            .metadata()["value"]
            .clone()
    };
    assert_eq!(value(|_| Ok(7)), json!(7));
    assert_eq!(value(|_| skip!("off")), json!(null));
    assert_eq!(
        value(|cx| {
            cx.set_value(7_u32);
            fail!("no")
        }),
        json!(null)
    );
    assert_eq!(run!(Silent).0.unwrap().metadata()["value"], json!(null));
}
