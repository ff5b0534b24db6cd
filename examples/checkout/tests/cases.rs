//! The same cases for both versions, and those that only the one on cmdx passes.

use std::time::Duration;

use axum::{body::Body, http::Request};
use cmdx::prelude::*;
use cmdx_checkout::fakes::Trouble::{self, *};
use cmdx_checkout::http::router;
use cmdx_checkout::operation::Checkout;
use cmdx_checkout::services::{Caller, Services};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tower::ServiceExt;

const BUYER: [&str; 2] = ["buyer", "acme"];
const PATHS: [&str; 2] = ["/orders", "/plain/orders"];

fn order(change: &Value) -> Value {
    let mut body = json!({ "sku": "book", "units": 1, "address": "1 Main St" });
    body.as_object_mut()
        .unwrap()
        .extend(change.as_object().unwrap().clone());
    body
}

async fn shop(script: &[Trouble]) -> Services {
    let shop = Services::start().await.unwrap();
    shop.gateway.ledger().script.extend(script);
    shop
}

async fn post(shop: &Services, path: &str, [token, tenant]: [&str; 2], change: &Value) -> u16 {
    let request = Request::post(path)
        .header("content-type", "application/json")
        .header("authorization", token)
        .header("x-tenant", tenant)
        .header("idempotency-key", "key")
        .body(Body::from(order(change).to_string()));
    router(shop.clone())
        .oneshot(request.unwrap())
        .await
        .unwrap()
        .status()
        .as_u16()
}

/// Gateway calls, charges, refunds, cancelled parcels, mails and books left.
async fn effects(shop: &Services) -> [usize; 6] {
    let left = shop.stock("acme", "book").await.unwrap().unwrap();
    let (ledger, mails) = (shop.gateway.ledger(), shop.mailer.sent());
    assert!(!mails.contains(&false), "a mail went before the commit");
    let cancelled = shop.partner.bookings().cancelled;
    [
        ledger.calls,
        ledger.charges.len(),
        ledger.refunds.len(),
        cancelled,
        mails.len(),
        left as usize,
    ]
}

macro_rules! cases {
    ($($name:ident: $caller:expr, $change:tt, $script:expr => $status:literal, $effects:expr;)*) => {$(
        #[tokio::test]
        async fn $name() {
            for path in PATHS {
                let shop = shop(&$script).await;
                let status = post(&shop, path, $caller, &json!($change)).await;
                assert_eq!((status, effects(&shop).await), ($status, $effects), "{path}");
            }
        }
    )*};
}

cases! {
    success:         BUYER,                {},                     []                 => 201, [1, 1, 0, 0, 1, 19];
    no_user:         ["nobody", "acme"],   {},                     []                 => 401, [0, 0, 0, 0, 0, 20];
    other_tenant:    ["buyer", "other"],   {},                     []                 => 403, [0, 0, 0, 0, 0, 20];
    invalid:         BUYER,                {"units": 0},           []                 => 422, [0, 0, 0, 0, 0, 20];
    unknown_sku:     BUYER,                {"sku": "x"},           []                 => 404, [0, 0, 0, 0, 0, 20];
    out_of_stock:    BUYER,                {"units": 21},          []                 => 409, [0, 0, 0, 0, 0, 20];
    declined:        BUYER,                {},                     [Decline]          => 402, [1, 0, 0, 0, 0, 20];
    drop_then_ok:    BUYER,                {},                     [Drop]             => 201, [2, 1, 0, 0, 1, 19];
    hang_drop_ok:    BUYER,                {},                     [Hang, Drop]       => 201, [3, 1, 0, 0, 1, 19];
    gateway_down:    BUYER,                {},                     [Drop, Drop, Drop] => 502, [3, 0, 0, 0, 0, 20];
    gateway_hangs:   BUYER,                {},                     [Hang, Hang, Hang] => 502, [3, 0, 0, 0, 0, 20];
    undeliverable:   BUYER,                {"address": "nowhere"}, []                 => 422, [1, 1, 1, 0, 0, 20];
    carrier_hangs:   BUYER,                {"address": "slow"},    []                 => 504, [1, 1, 1, 0, 0, 20];
    commit_rejected: BUYER,                {"coupon": "X"},        []                 => 500, [1, 1, 1, 1, 0, 20];
    mail_down:       ["bouncing", "acme"], {},                     []                 => 201, [1, 1, 0, 0, 0, 19];
}

#[tokio::test]
async fn duplicate() {
    for path in PATHS {
        let (shop, same) = (shop(&[]).await, json!({}));
        let again = || post(&shop, path, BUYER, &same);
        let mut statuses = <[u16; 2]>::from(tokio::join!(again(), again()));
        statuses.sort();
        assert_eq!((statuses, again().await), ([200, 201], 200), "{path}");
        assert_eq!(effects(&shop).await, [1, 1, 0, 0, 1, 19], "{path}");
        assert_eq!(
            shop.partner.bookings().most_at_once,
            2,
            "the look-ups overlap"
        );
    }
}

#[tokio::test]
async fn only_cmdx_refunds_a_charge_whose_answer_was_lost() {
    for (path, refunds) in PATHS.into_iter().zip([1, 0]) {
        let shop = shop(&[ChargeAndHang]).await;
        assert_eq!(post(&shop, path, BUYER, &json!({})).await, 201);
        assert_eq!(effects(&shop).await, [2, 2, refunds, 0, 1, 19], "{path}");
    }
}

/// Whether it came to hold within two seconds, which is less than an order may take.
async fn comes_true(holds: impl Fn() -> bool) -> bool {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(2), wait)
        .await
        .is_ok()
}

#[tokio::test]
async fn only_cmdx_refunds_a_client_that_hangs_up() {
    for (path, is_refunded) in PATHS.into_iter().zip([true, false]) {
        let shop = shop(&[]).await;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = tokio::net::TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        tokio::spawn(axum::serve(listener, router(shop.clone())).into_future());
        let body = order(&json!({ "address": "slow" })).to_string();
        let head = "authorization: buyer\r\nx-tenant: acme\r\ncontent-type: application/json";
        let request = format!(
            "POST {path} HTTP/1.1\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        client.write_all(request.as_bytes()).await.unwrap();
        assert!(comes_true(|| shop.gateway.ledger().calls == 1).await);
        drop(client);
        assert_eq!(
            comes_true(|| shop.gateway.ledger().refunds == ["ch_1"]).await,
            is_refunded,
            "{path}"
        );
        assert_eq!(effects(&shop).await[3..], [0, 0, 20], "{path}");
    }
}

#[tokio::test]
async fn it_happens_completely_or_not_at_all_wherever_it_fails() {
    let mut points = Vec::new();
    for point in cmdx::testing::failure_points() {
        let shop = shop(&[]).await;
        let [token, tenant] = BUYER.map(|text| Some(text.to_owned()));
        let cx = point.arm(shop.context(Caller {
            token,
            tenant,
            key: None,
        }));
        let task: Checkout = serde_json::from_value(order(&json!({}))).unwrap();
        let placed = usize::from(
            task.execute_in(cx)
                .await
                .is_ok_and(|outcome| outcome.is_success()),
        );

        let [_, charges, refunds, cancelled, mails, left] = effects(&shop).await;
        let parcels = shop.partner.bookings().booked - cancelled;
        assert_eq!(
            [charges - refunds, parcels, mails, 20 - left],
            [placed; 4],
            "{point}"
        );
        points.push(placed);
    }
    assert_eq!(points, [0, 0, 0, 0, 0, 0, 0, 0, 1]);
}

#[test]
fn the_readme_has_the_real_line_counts() {
    let is_code = |line: &&str| !line.trim().is_empty() && !line.trim().starts_with("//");
    let operation = include_str!("../src/operation.rs");
    let [ours, plain] = [operation, include_str!("../src/plain.rs")]
        .map(|code| code.lines().filter(is_code).count());
    assert!(ours < plain && !operation.contains(".unwrap()") && !operation.contains(".expect("));
    let row = format!("| Lines, without comments | {ours} | {plain} |");
    assert!(include_str!("../../../README.md").contains(&row), "{row}");
}

#[tokio::test]
async fn the_guide_has_the_real_picture() {
    let [token, tenant] = BUYER.map(|text| Some(text.to_owned()));
    let cx = shop(&[]).await.context(Caller {
        token,
        tenant,
        key: None,
    });
    let task: Checkout = serde_json::from_value(order(&json!({ "address": "nowhere" }))).unwrap();
    let picture = format!(
        "```mermaid\n{}\n```",
        task.execute_in(cx).await.unwrap().to_mermaid()
    );
    assert!(
        include_str!("../../../docs/guide/transactions.md").contains(&picture),
        "\n{picture}\n"
    );
}
