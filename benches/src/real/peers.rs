//! The cases on tower, tower-resilience, governor, or a few lines by hand.

use std::hint::black_box;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tower::{Service, ServiceBuilder, ServiceExt};
use tower_resilience_circuitbreaker::CircuitBreakerLayer;
use tracing::{Instrument, info_span};
use uuid::Uuid;

use super::{Batch, LIMIT, OutOfStock, QUOTA, call, on_tokio};

tokio::task_local!(static ID: Uuid);

static LIMITER: LazyLock<DefaultDirectRateLimiter> =
    LazyLock::new(|| RateLimiter::direct(Quota::per_hour(NonZero::new(QUOTA).expect("a quota"))));

macro_rules! answer {
    ($future:expr) => {
        $future.await.expect("an answer")
    };
}

macro_rules! serve {
    ($service:ident, $n:ident) => {
        answer!(answer!($service.ready()).call($n))
    };
}

fn admit() {
    LIMITER.check().expect("room in the quota");
}

fn breaker() -> CircuitBreakerLayer {
    CircuitBreakerLayer::builder().build().expect("a breaker")
}

pub fn batches() -> Vec<Batch> {
    on_tokio! {
        "all/peer" => { let mut service = ServiceBuilder::new().timeout(LIMIT).layer(breaker()).service_fn(call); }
            |n| ID.scope(Uuid::now_v7(), async { admit(); serve!(service, n) }.instrument(info_span!("task", n))).await;
        "timeout/peer" => { let mut service = ServiceBuilder::new().timeout(LIMIT).service_fn(call); } |n| serve!(service, n);
        "correlate/peer" => {} |n| answer!(ID.scope(Uuid::now_v7(), call(n)));
        "limit/peer" => {} |n| { admit(); answer!(call(n)) };
        "trace/peer" => {} |n| answer!(call(n).instrument(info_span!("task", n)));
        "breaker/peer" => { let mut service = ServiceBuilder::new().layer(breaker()).service_fn(call); } |n| serve!(service, n);
        "fail/peer" => {} |n| black_box((answer!(call(n)), Err::<(), _>(("declined", "declined")))).0;
        "values/peer" => { let (pool, client) = (Arc::new(1_u8), Arc::new(2_u16)); }
            |n| { let _held = black_box((pool.clone(), client.clone())); answer!(call(n)) };
        "nested/peer" => {} |n| { let mut n = n; for _ in 0..3 { n = black_box(answer!(call(n))); } n };
        "bare/peer" => {} |n| answer!(call(n));
        "value/peer" => {} |n| answer!(call(n));
        "reject/peer" => {} |n| black_box((answer!(call(n)), Err::<(), _>(OutOfStock))).0;
        "step/peer" => {} |n| { let n = answer!(call(n)); black_box(Some(move || black_box(n))); n };
        "join/peer" => {} |n| { let (one, other) = answer!(futures_util::future::try_join(call(n), call(n))); one + other };
    }
}
