//! Every built-in at once.

use std::time::Duration;

use cmdx::middleware::*;
use cmdx::prelude::*;
use cmdx::tower::TaskService;
use serde::{Deserialize, Serialize};
use tower::{ServiceBuilder, ServiceExt};

use crate::databases::{Database, Driver, Pool};

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("sold out")]
    SoldOut,
    #[error("internal")]
    Database(#[from] sqlx::Error),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Receipt(u8);

pub struct Everything;

#[stack]
impl Everything {
    register!(middleware, Correlate);
    register!(middleware, Trace);
    register!(middleware, Metrics);
    register!(middleware, Timing);
    register!(middleware, ErrorTracking);
    register!(middleware, FeatureFlag::new("on").provider(all_on()));
    register!(middleware, RateLimit);
    register!(middleware, ConcurrencyLimit::new(100));
    register!(middleware, Cache::default().shared());
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |_, cx| Idempotent::key(cx.task_id()).shared());
    register!(middleware, Timeout::secs(120));
    register!(middleware, CircuitBreaker);
    register!(retry, limit: 1, delay: Duration::ZERO);
    register!(telemetry, |event| drop(format!("{event:?}")));
}

fn all_on() -> MemoryFlags {
    let flags = MemoryFlags::new();
    flags.enable("on");
    flags
}

#[task]
struct Deep(u8, &'static str);

#[task(extends = Everything)]
impl Deep {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<Receipt> {
        match (self.0, self.1) {
            (0, "rejected") => reject!(AppError::SoldOut),
            (0, "fault") => Err(AppError::from(sqlx::Error::RowNotFound).into()),
            (0, _) => Ok(Receipt(7)),
            (1, end) => cx.step_async(Deep(0, end)).await,
            (depth, end) => Ok(cx.run_async(Deep(depth - 1, end)).await?.into_value()?),
        }
    }
}

#[test]
fn a_value_and_an_error_that_are_not_clone_come_back_from_three_tasks_deep() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let events = sentry::test::with_captured_events(|| {
        runtime.block_on(async {
            let database = Database::new(Driver::Sqlite).await;
            let Pool::Sqlite(pool) = &database.pool else {
                unreachable!()
            };
            Idempotent::setup(pool).await.unwrap();
            let run = async |end| {
                Deep(3, end)
                    .execute_in(database.context())
                    .await?
                    .into_value()
            };
            assert!(matches!(
                run("rejected").await.unwrap_err().downcast(),
                Ok(AppError::SoldOut)
            ));
            assert!(matches!(
                run("fault").await.unwrap_err().downcast(),
                Ok(AppError::Database(_))
            ));
            assert_eq!(
                (run("").await, run("").await),
                (Ok(Receipt(7)), Ok(Receipt(7)))
            );
        });
    });
    assert!(!events.is_empty() && !format!("{events:?}").contains("sold out"));
}

#[tokio::test]
async fn a_service_gives_the_value_and_keeps_the_ambient_id_behind_a_buffer() {
    #[task]
    struct Ping;

    #[task]
    impl Ping {
        async fn work(&mut self) -> Flow<Receipt> {
            Ok(Receipt(1))
        }
    }

    let service = ServiceBuilder::new().buffer(4).service(TaskService::new());
    let outcome = Correlator::scope_async("request-7", service.oneshot(Ping))
        .await
        .unwrap();
    assert_eq!(
        (outcome.correlation_id(), outcome.value()),
        (Some("request-7"), Some(&Receipt(1)))
    );
}
