//! `cmdx::web`, through a router.

use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Router, routing::post};
use cmdx::prelude::*;
use cmdx::web::{Json, Problem};
use serde::Deserialize;
use serde_json::{Value, json};
use tower::ServiceExt;

const SECRET: &str = "hunter2";

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum End {
    #[default]
    Fine,
    Missing,
    Skip,
    NestedSkip,
    Hidden,
    Teapot,
    Fault,
}

#[cmdx::inputs]
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Line {
    #[input(min = 1)]
    unit_count: u8,
}

#[task]
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Order {
    end: End,
    #[input(nested)]
    line_items: Vec<Line>,
    #[input(max_len = 3, pattern = "^a*$", one_of = ["", "a"])]
    note: String,
    host: Option<std::net::IpAddr>,
    extra: Value,
}

#[task]
impl Order {
    async fn work(&mut self, cx: &mut RunContext) -> Flow<u32> {
        match self.end {
            End::Fine => Ok(7),
            End::Missing => reject!(std::fmt::Error, code: "gone", http_status: 404),
            End::Skip => skip!(SECRET, code: "off"),
            End::NestedSkip => Ok(cx
                .run_async(Self {
                    end: End::Skip,
                    ..Self::default()
                })
                .await?
                .into_value()?),
            End::Hidden => skip!(SECRET, http_status: 404),
            End::Teapot => fail!("no", http_status: 200),
            End::Fault => fail!("it broke", cause: SECRET, http_status: 404),
        }
    }
}

async fn read(response: Response) -> (u16, Value) {
    let status = response.status().as_u16();
    assert!(status == 200 || response.headers()["content-type"] == "application/problem+json");
    let body: Value =
        serde_json::from_slice(&to_bytes(response.into_body(), 100_000).await.unwrap()).unwrap();
    assert!(!body.to_string().contains(SECRET), "{body}");
    (status, body)
}

async fn send_as(kind: &str, body: String) -> (u16, Value) {
    let order =
        async |Json(task): Json<Order>| Ok::<_, Problem>(Json(task.execute().await?.into_value()?));
    let request = Request::post("/")
        .header("content-type", kind)
        .body(Body::from(body))
        .unwrap();
    read(
        Router::new()
            .route("/", post(order))
            .oneshot(request)
            .await
            .unwrap(),
    )
    .await
}

async fn send(body: impl ToString) -> (u16, Value) {
    send_as("application/json", body.to_string()).await
}

#[tokio::test]
async fn a_body_that_cannot_be_read_gets_its_4xx() {
    let deep = format!(r#"{{"extra": {}"#, "[".repeat(500_000));
    for (body, status, code) in [
        (String::new(), 400, "malformed_body"),
        (SECRET.to_owned(), 400, "malformed_body"),
        ("{} {}".to_owned(), 400, "malformed_body"),
        (deep, 400, "malformed_body"),
        (" ".repeat(3_000_000), 413, "body_too_large"),
    ] {
        let (own, problem) = send(body).await;
        assert_eq!((own, &problem["code"]), (status, &json!(code)), "{problem}");
    }
    assert_eq!(send_as("text/plain", "{}".into()).await.0, 415);
    assert_eq!(send("{}").await, (200, json!(7)));
}

#[tokio::test]
async fn a_misfit_is_a_422_with_its_path_and_without_its_value() {
    let tricky = format!("x, expected {SECRET} at line 1");
    for (body, path, code, message) in [
        (
            json!({"lineItems": [{"unitCount": tricky}]}),
            "lineItems[0].unitCount",
            "type",
            "must be an integer from 0 to 255",
        ),
        (
            json!({"lineItems": [{"unitCount": 1}, {}]}),
            "lineItems[1].unitCount",
            "present",
            "must be present",
        ),
        (
            json!({"lineItems": [{"size": SECRET}]}),
            "lineItems[0].size",
            "unknown_field",
            "is not a known field",
        ),
        (
            json!({"lineItems": [SECRET]}),
            "lineItems[0]",
            "type",
            "must be an object",
        ),
        (json!({"host": SECRET}), "host", "invalid", "is invalid"),
        (json!(SECRET), "", "type", "must be an object"),
    ] {
        let (status, problem) = send(body).await;
        let expected = json!([{"path": path, "code": code, "params": {}, "message": message}]);
        assert_eq!((status, &problem["violations"]), (422, &expected));
    }
    let (_, problem) = send(json!({"end": tricky})).await;
    assert_eq!(
        problem["violations"][0]["params"]["one_of"][3],
        "nested_skip"
    );
    assert_eq!(
        send(json!({"note": SECRET})).await.1["violations"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
}

/// What a handler that returns `cmdx::Error` itself answers to a body whose run gives no value.
async fn response_of_the_error(body: Value) -> (u16, Value) {
    let outcome = Order::deserialize(body).unwrap().execute().await.unwrap();
    read(outcome.into_value().unwrap_err().into_response()).await
}

#[tokio::test]
async fn http_status_chooses_a_4xx_for_a_rejection_or_a_skip() {
    for (end, status, code) in [
        ("missing", 404, json!("gone")),
        ("skip", 409, json!("off")),
        ("nested_skip", 409, json!("off")),
        ("hidden", 404, json!(null)),
        ("teapot", 400, json!(null)),
        ("fault", 500, json!(null)),
    ] {
        let body = json!({"end": end});
        let (own, problem) = send(&body).await;
        assert_eq!((own, &problem["code"]), (status, &code), "{end}");
        assert_eq!(response_of_the_error(body).await, (own, problem), "{end}");
    }
}

#[tokio::test]
async fn a_422_names_a_hundred_fields_and_counts_the_rest() {
    let body = json!({"lineItems": vec![json!({"unitCount": 0}); 20_000]});
    let (_, problem) = send(&body).await;
    let (_, plain) = response_of_the_error(body).await;
    assert_eq!(problem["violations"].as_array().unwrap().len(), 100);
    for body in [problem, plain] {
        assert_eq!(
            (body["errors"].as_object().unwrap().len(), &body["omitted"]),
            (100, &json!(19_900))
        );
        assert!(
            body["detail"]
                .as_str()
                .unwrap()
                .ends_with("lineItems[99].unitCount must be at least 1; and 19900 more")
        );
    }
}

#[tokio::test]
async fn a_handler_can_change_a_problem_but_not_reveal_a_fault() {
    let problem = async |body: Value| {
        let error = Order::deserialize(body)
            .unwrap()
            .execute()
            .await
            .unwrap()
            .into_value()
            .unwrap_err();
        let problem = Problem::from(error)
            .with_status(StatusCode::GONE)
            .with("ticket", 7);
        read(
            problem
                .translate(|found| Some(format!("≥ {}", found.params()["min"])))
                .into_response(),
        )
        .await
        .1
    };
    let translated = problem(json!({"lineItems": [{"unitCount": 0}]})).await;
    assert_eq!(translated["detail"], "lineItems[0].unitCount ≥ 1");
    assert_eq!(translated["violations"][0]["message"], "≥ 1");
    let expected = json!({"type": "about:blank", "title": "Gone", "status": 410, "ticket": 7});
    assert_eq!(problem(json!({"end": "fault"})).await, expected);
}
