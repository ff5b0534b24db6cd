//! A 422 names the right field or the one around it, and stays small.

use std::collections::{BTreeMap, BTreeSet};

use axum::body::{Body, to_bytes};
use axum::http::Request;
use axum::{Router, routing::post};
use cmdx::prelude::*;
use cmdx::web::{Json, Problem};
use serde::Deserialize;
use serde_json::{Value, json};
use tower::ServiceExt;

#[cmdx::inputs]
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Seat {
    #[input(min = 1)]
    row: u8,
}

#[cmdx::inputs]
#[derive(Deserialize)]
struct Span(
    #[serde(skip)]
    #[input(skip)]
    #[expect(dead_code)]
    u8,
    #[input(min = 1)] u8,
);

#[derive(Deserialize)]
#[expect(dead_code)]
enum Size {
    Small,
    Custom(u8),
    Exact { cm: u8 },
}

#[derive(Deserialize)]
#[serde(tag = "kind", deny_unknown_fields)]
#[expect(dead_code)]
enum Payment {
    Card {
        row: Option<u8>,
        month: u8,
        seat: Option<Seat>,
        size: Option<Size>,
        pair: Option<(u8, u8)>,
    },
}

#[task]
#[derive(Default, Deserialize)]
#[serde(default)]
struct Order {
    size: Option<Size>,
    payment: Option<Payment>,
    pair: (u8, u8),
    seats: BTreeSet<Seat>,
    span: Option<Span>,
    by_number: BTreeMap<u8, Seat>,
    by_shop: BTreeMap<String, BTreeMap<String, Vec<Seat>>>,
    #[input(max_len = 2)]
    few: Vec<Seat>,
    deep: Value,
}

#[task]
impl Order {
    async fn work(&mut self) {}
}

async fn send(body: impl ToString) -> Value {
    let order =
        async |Json(task): Json<Order>| Ok::<_, Problem>(Json(task.execute().await?.into_value()?));
    let request = Request::post("/")
        .header("content-type", "application/json")
        .body(Body::from(body.to_string()))
        .unwrap();
    let response = Router::new()
        .route("/", post(order))
        .oneshot(request)
        .await
        .unwrap();
    serde_json::from_slice(&to_bytes(response.into_body(), 64_000).await.unwrap()).unwrap()
}

#[tokio::test]
async fn json_that_does_not_fit_is_a_422_that_says_nothing_false() {
    let card = |rest: &str| format!(r#"{{"payment": {{"kind": "Card"{rest}}}}}"#);
    for (body, path, code) in [
        (r#"{"size": 2}"#.into(), "size", "invalid"),
        (r#"{"size": ["Small"]}"#.into(), "size", "invalid"),
        (r#"{"size": {}}"#.into(), "size", "invalid"),
        (r#"{"size": "Custom"}"#.into(), "size", "invalid"),
        (r#"{"size": {"Huge": 1}}"#.into(), "size", "one_of"),
        (
            r#"{"size": {"Exact": {}}}"#.into(),
            "size.Exact.cm",
            "present",
        ),
        (r#"{"pair": [1]}"#.into(), "pair", "type"),
        (r#"{"pair": {"a": 1}}"#.into(), "pair", "type"),
        (r#"{"pair": [1, 2, 3]}"#.into(), "pair", "invalid"),
        (r#"{"pair": [1, 1e999]}"#.into(), "pair[1]", "invalid"),
        (
            r#"{"pair": [1, 2], "pair": [1, 2]}"#.into(),
            "pair",
            "duplicate_field",
        ),
        (
            r#"{"seats": [{"row": 5}, {"row": "x"}]}"#.into(),
            "seats[1].row",
            "type",
        ),
        (
            r#"{"seats": [{"row": 5}, {"row": 0}]}"#.into(),
            "seats[].row",
            "min",
        ),
        (r#"{"span": [0]}"#.into(), "span[0]", "min"),
        (
            r#"{"by_number": {"7": {}}}"#.into(),
            "by_number.7.row",
            "present",
        ),
        (
            r#"{"by_number": {"x": {"row": 1}}}"#.into(),
            "by_number",
            "invalid",
        ),
        (
            r#"{"by_shop": {"a.b\n": 1}}"#.into(),
            r#"by_shop["a.b\n"]"#,
            "type",
        ),
        (
            r#"{"few": [{"row": 0}, {"row": 0}, {"row": 0}]}"#.into(),
            "few",
            "max_len",
        ),
        (
            r#"{"payment": {"kind": "Cash"}}"#.into(),
            "payment.kind",
            "one_of",
        ),
        (r#"{"payment": {}}"#.into(), "payment.kind", "present"),
        (card(""), "payment.month", "present"),
        (card(r#", "month": "May""#), "payment", "invalid"),
        (card(r#", "month": {}"#), "payment", "invalid"),
        (card(r#", "month": 5, "year": 1"#), "payment", "invalid"),
        (card(r#", "month": 5, "seat": {}"#), "payment", "invalid"),
        (
            card(r#", "month": 5, "size": "Huge""#),
            "payment",
            "invalid",
        ),
        (card(r#", "month": 5, "pair": [1]"#), "payment", "invalid"),
    ] {
        let problem = send(&body).await;
        let found = Vec::from_iter(
            problem["violations"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|own| [&own["path"], &own["code"]]),
        );
        assert_eq!(
            json!([problem["status"], found]),
            json!([422, [[path, code]]]),
            "{body}"
        );
    }
}

#[tokio::test]
async fn nesting_is_limited_where_it_is_read() {
    let nested = |field: &str, depth| {
        format!(
            r#"{{"{field}": {}{}}}"#,
            "[".repeat(depth),
            "]".repeat(depth)
        )
    };
    assert_eq!(send(nested("deep", 126)).await, Value::Null);
    assert_eq!(send(nested("deep", 127)).await["status"], 400);
    assert_eq!(send(nested("unknown", 100_000)).await, Value::Null);
}

#[tokio::test]
async fn a_key_stays_text_and_short_and_no_two_places_share_a_path() {
    let (bad, long) = (json!([{"row": 0}]), "\u{1b}".repeat(50_000));
    let shops = json!({"a.b": {"c": bad}, "a": {"b.c": bad}, format!("{long}1"): {"": bad}, format!("{long}2"): {"": bad}});
    let errors = Order::deserialize(json!({"by_shop": shops}))
        .unwrap()
        .execute()
        .await
        .unwrap()
        .errors()
        .clone();
    assert!(
        errors.len() == 4
            && errors.to_string().len() < 2000
            && !errors.to_string().contains('\u{1b}'),
        "{errors}"
    );
    assert_eq!(
        errors.get(r#"by_shop.a["b.c"][0].row"#),
        ["must be at least 1"]
    );

    let body = json!({"by_shop": {&long: {&long: vec![json!({"row": 0}); 20_000]}}});
    let problem = send(&body).await;
    assert_eq!(
        problem["omitted"],
        20_000 - problem["violations"].as_array().unwrap().len()
    );
    let outcome =
        Order::deserialize(json!({"by_shop": {"a": {"b": vec![json!({"row": 0}); 1500]}}}))
            .unwrap()
            .execute()
            .await
            .unwrap();
    assert_eq!(
        (
            outcome.errors().len(),
            outcome.errors().with_serde_names().omitted()
        ),
        (1000, 500)
    );
    assert!(outcome.reason().unwrap().ends_with("; and 500 more"));
}

#[test]
fn a_key_in_a_report_of_gardes_stays_text() {
    #[derive(garde::Validate)]
    struct Prices(#[garde(dive)] BTreeMap<String, Price>);

    #[derive(garde::Validate)]
    struct Price {
        #[garde(range(min = 1))]
        cents: u8,
    }

    let prices = Prices([("x\nFORGED".into(), Price { cents: 0 })].into());
    let errors = Errors::from(garde::Validate::validate(&prices).unwrap_err());
    assert!(errors.to_string().contains(r"x\nFORGED"), "{errors}");
}
