//! The layers that turn runs away let an undo through.

use std::time::Duration;

use cmdx::middleware::{
    Cache, CircuitBreaker, ConcurrencyLimit, FeatureFlag, Flags, MemoryFlags, RateLimit,
};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log};

/// The one layer of [`Remote`] that is on, and a name that keeps this case's state apart.
#[derive(Clone)]
struct Case(&'static str, String);

fn case(cx: &RunContext) -> &Case {
    cx.get().unwrap()
}

struct Remote;

#[stack]
impl Remote {
    register!(middleware, FeatureFlag::new("off"), if: |_, cx| case(cx).0 == "flag");
    register!(middleware, Cache, with: |_, cx| Cache::secs(60).prefix(&case(cx).1), if: |_, cx| case(cx).0 == "cache");
    register!(middleware, RateLimit, with: |_, cx| RateLimit::new(1, Duration::from_secs(600)).scope(&case(cx).1), if: |_, cx| case(cx).0 == "rate");
    register!(middleware, ConcurrencyLimit, with: |_, cx| ConcurrencyLimit::new(1).name(&case(cx).1), if: |_, cx| case(cx).0 == "places");
    register!(middleware, CircuitBreaker, with: |_, cx| CircuitBreaker::new(&case(cx).1).threshold(1), if: |_, cx| case(cx).0 == "breaker");
}

fn call(cx: &mut RunContext) -> Flow {
    cx.require::<Log>()?
        .push(if cx.is_undoing() { "undo" } else { "call" });
    match case(cx).0 == "breaker" && !cx.is_undoing() {
        true => Err(Flaky.into()),
        false => Ok(()),
    }
}

#[task]
struct SyncCall;

#[task(extends = Remote)]
impl SyncCall {
    fn work(&mut self, cx: &mut RunContext) -> Flow {
        call(cx)
    }
}

#[task]
struct AsyncCall;

#[task(extends = Remote)]
impl AsyncCall {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        call(cx)
    }
}

#[task]
struct Occupant;

#[task(extends = Remote)]
impl Occupant {
    async fn work(&mut self) {
        std::future::pending::<()>().await;
    }
}

/// An undo that makes its calls as a step and in a join.
#[task]
struct Nested;

#[task]
impl Nested {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.step(SyncCall)?;
        cx.join_all_async([AsyncCall], 1).await.map(drop)
    }
}

#[task]
struct Order;

#[task]
impl Order {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.on_undo(SyncCall);
        cx.on_undo(AsyncCall);
        cx.on_undo(Nested);
        fail!()
    }
}

#[tokio::test]
async fn an_undo_and_its_nested_runs_pass_a_layer_that_turns_others_away() {
    for layer in ["flag", "cache", "rate", "places", "breaker"] {
        let (log, flags) = (Log::default(), Flags::new(MemoryFlags::new()));
        let case = Case(layer, format!("undo passes {layer}"));
        let cx = || {
            RunContext::new()
                .with(log.clone())
                .with(flags.clone())
                .with(case.clone())
        };
        let mut occupant = Box::pin(Occupant.execute_in(cx()));
        if layer == "places" {
            assert!(futures_util::poll!(&mut occupant).is_pending());
        }
        for _ in 0..2 {
            log.take();
            let _ = (SyncCall.execute_in(cx()), AsyncCall.execute_in(cx()).await);
        }
        assert_eq!(log.take(), "", "{layer} turns ordinary runs away");
        let outcome = Order.execute_in(cx()).await.unwrap();
        assert_eq!(log.take(), "undo undo undo undo", "{layer}");
        assert!(outcome.unfinished().is_empty(), "{layer}");
    }
}
