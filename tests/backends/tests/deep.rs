//! Ordinary stacks build at the compiler's default depth limit. `.ci/run` builds this cold, with
//! and without optimization.

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::routing::get;
use cmdx::middleware::*;
use cmdx::prelude::*;
use sqlx::{SqliteConnection, SqlitePool};
use tower::ServiceExt;

struct Everything;

#[stack]
impl Everything {
    register!(middleware, Correlate);
    register!(middleware, Trace);
    register!(middleware, Metrics);
    register!(middleware, Timing);
    register!(middleware, ErrorTracking);
    register!(middleware, FeatureFlag::new("deep"), if: |_, cx| cx.get::<Flags>().is_some());
    register!(middleware, RateLimit);
    register!(middleware, ConcurrencyLimit::new(8));
    register!(middleware, Cache::default().shared());
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |_| Idempotent::key("key").shared());
    register!(middleware, Timeout::secs(60));
    register!(middleware, CircuitBreaker);
    register!(retry);
}

macro_rules! levels {
    ($last:ident) => {
        async fn $last(db: &mut SqliteConnection) -> sqlx::Result<i64> {
            sqlx::query_scalar("select 1").fetch_one(db).await
        }
    };
    ($name:ident $inner:ident $($more:ident)*) => {
        #[tracing::instrument(skip_all)]
        async fn $name(db: &mut SqliteConnection) -> sqlx::Result<i64> {
            $inner(db).await
        }
        levels!($inner $($more)*);
    };
}

levels!(first second third fourth fifth sixth);

async fn context() -> RunContext {
    let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
    Idempotent::setup(&pool).await.unwrap();
    RunContext::new().with(pool)
}

#[task]
struct Inner;

#[task(extends = Everything)]
impl Inner {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<i64> {
        Ok(first(cx.sqlite()?).await?)
    }
}

/// Hides the nesting from the macro.
async fn inner() -> Result<i64, cmdx::Error> {
    Inner.execute_in(context().await).await?.into_value()
}

#[task]
struct Middle;

#[task(extends = Everything)]
impl Middle {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<i64> {
        let (one, other) = tokio::try_join!(inner(), inner())?;
        Ok(one + other + first(cx.sqlite()?).await?)
    }
}

#[task]
struct Outer;

#[task(extends = Everything)]
impl Outer {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<i64> {
        let middle = Middle.execute_in(context().await).await?.into_value()?;
        Ok(middle + first(cx.sqlite()?).await?)
    }
}

#[tokio::test]
async fn three_tasks_under_every_built_in_nest_behind_a_handler() {
    async fn handler(State(()): State<()>) -> String {
        let outcome = Outer.execute_in(context().await).await.unwrap();
        outcome.into_value().unwrap().to_string()
    }

    let app = Router::new().route("/", get(handler));
    let response = app.oneshot(Request::new(Body::empty())).await.unwrap();
    assert_eq!(
        axum::body::to_bytes(response.into_body(), 9).await.unwrap(),
        "4"
    );
}
