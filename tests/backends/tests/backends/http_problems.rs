//! Each way that a run can end, as a client sees it over a socket.

use std::time::Duration;

use axum::extract::State;
use axum::{Json, Router, routing::post};
use cmdx::middleware::*;
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::SqlitePool;

const SECRET: &str = "hunter2";

#[task]
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Attempt {
    end: String,
    #[input(min = 1)]
    unit_count: u32,
    #[output]
    #[serde(skip)]
    done: Option<()>,
}

#[task]
impl Attempt {
    register!(middleware, |_, _, _| async { Ok(()) }, if: |task| task.end == "broken rule");
    register!(middleware, RateLimit::new(1, Duration::from_secs(60)), if: |task| task.end == "limited");
    register!(middleware, ConcurrencyLimit::new(1), if: |task| task.end == "overloaded");
    register!(middleware, CircuitBreaker::new("problems").threshold(1), if: |task| task.end == "breaker");
    register!(middleware, Timeout::millis(20), if: |task| task.end.ends_with("slow"));
    register!(middleware, Transaction, if: |task| task.end == "once");
    register!(middleware, Idempotent::key("key"), if: |task| task.end == "once");
    register!(on_success, |_| -> Flow { Err(SECRET)? }, if: |task| task.end == "raised");

    async fn work(&mut self, cx: &mut RunContext) -> Flow<u32> {
        cx.metadata_mut().insert("secret".into(), SECRET.into());
        self.done = (self.end != "no output").then_some(());
        match &*self.end {
            "rejected" => reject!(std::fmt::Error, code: "sold_out"),
            "taken" => reject!(Errors::of("unit_count", "is taken")),
            "failed" => fail!("not today", code: "closed"),
            "fault" | "breaker" => Err(SECRET)?,
            "caused" => fail!("it broke", cause: SECRET),
            "skipped" => skip!(SECRET),
            "slow" => std::future::pending().await,
            "overloaded" => return cx.step_async(self.clone()).await,
            "nested" => drop(
                cx.run_async(Self {
                    end: "slow".into(),
                    ..*self
                })
                .await?
                .strict()?,
            ),
            _ => {}
        }
        Ok(self.unit_count)
    }
}

async fn attempt(
    State(pool): State<SqlitePool>,
    Json(task): Json<Attempt>,
) -> Result<Json<u32>, cmdx::Error> {
    Ok(Json(
        task.execute_in(RunContext::new().with(pool))
            .await?
            .into_value()?,
    ))
}

#[tokio::test]
async fn each_end_has_its_status_and_no_5xx_tells_why() {
    let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
    Idempotent::setup(&pool).await.unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let app = Router::new().route("/", post(attempt)).with_state(pool);
    tokio::spawn(async { axum::serve(listener, app).await });
    #[allow(
        deprecated,
        reason = "reqwest needs a provider, though this test uses no TLS"
    )]
    rustls::crypto::ring::default_provider()
        .install_default()
        .ok();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();

    let invalid = |message: &str| json!({ "code": "invalid", "detail": format!("unitCount {message}"), "errors": { "unitCount": [message] } });
    let mismatch = "this idempotency key has been used with other inputs";
    for (end, units, status, wait, more) in [
        ("fine", 0, 422, None, invalid("must be at least 1")),
        ("taken", 1, 422, None, invalid("is taken")),
        (
            "rejected",
            1,
            400,
            None,
            json!({ "code": "sold_out", "detail": std::fmt::Error.to_string() }),
        ),
        (
            "failed",
            1,
            400,
            None,
            json!({ "code": "closed", "detail": "not today" }),
        ),
        ("once", 1, 200, None, json!(1)),
        (
            "once",
            2,
            409,
            None,
            json!({ "code": "idempotency_mismatch", "detail": mismatch }),
        ),
        ("limited", 1, 200, None, json!(1)),
        (
            "limited",
            1,
            429,
            Some(50..=60),
            json!({ "code": "rate_limited", "detail": "Rate limit exceeded" }),
        ),
        ("breaker", 1, 500, None, json!({})),
        ("breaker", 1, 503, Some(20..=30), json!({})),
        ("overloaded", 1, 503, None, json!({})),
        ("slow", 1, 504, None, json!({})),
        ("nested", 1, 504, None, json!({})),
        ("fault", 1, 500, None, json!({})),
        ("caused", 1, 500, None, json!({})),
        ("raised", 1, 500, None, json!({})),
        ("skipped", 1, 409, None, json!({})),
        ("no output", 1, 500, None, json!({})),
        ("broken rule", 1, 500, None, json!({})),
    ] {
        let request = client
            .post(&url)
            .json(&json!({ "end": end, "unitCount": units }));
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status, "{end}");
        let seconds = response
            .headers()
            .get("retry-after")
            .map(|wait| wait.to_str().unwrap().parse::<u64>().unwrap());
        assert_eq!(seconds.is_some(), wait.is_some(), "{end}");
        assert!(
            wait.zip(seconds)
                .is_none_or(|(wait, seconds)| wait.contains(&seconds)),
            "{end}"
        );
        let mut expected = more;
        if status != 200 {
            assert_eq!(
                response.headers()["content-type"],
                "application/problem+json"
            );
            expected["type"] = "about:blank".into();
            expected["title"] = response.status().canonical_reason().into();
            expected["status"] = status.into();
        }
        let mut body = response.json::<Value>().await.unwrap();
        let violations = body
            .as_object_mut()
            .and_then(|body| body.remove("violations"));
        assert_eq!(
            (violations.is_some(), body),
            (status == 422, expected),
            "{end}"
        );
    }
}
