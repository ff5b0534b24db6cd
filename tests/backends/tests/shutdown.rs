//! `drain` and the end of a runtime. They cover the whole process, so these tests take turns.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::io::{Read, Seek};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{Path, State};
use cmdx::middleware::{Idempotent, Timeout, Transaction};
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Log, drop_after};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::sleep;

#[expect(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "the other tests use the rest"
)]
#[path = "backends/databases.rs"]
mod databases;
use databases::{Database, Driver, execute, note, on_sqlx};

static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
const LONG: Duration = Duration::from_secs(60);

fn service_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("set {variable}, or use .ci/run"))
}

#[task]
struct SlowRefund;

#[task]
impl SlowRefund {
    async fn work(&mut self, log: Log, answer: Arc<Notify>) {
        answer.notified().await;
        log.push("refunded");
    }
}

#[task]
struct Abandoned;

#[task]
impl Abandoned {
    async fn work(&mut self, cx: &mut RunContext) {
        cx.on_undo(SlowRefund);
        pending::<()>().await;
    }
}

async fn abandon(log: &Log, answer: &Arc<Notify>) {
    let cx = RunContext::new().with(log.clone()).with(answer.clone());
    assert!(drop_after(1, Abandoned.execute_in(cx)).await.is_none());
}

#[tokio::test]
async fn drain_names_what_is_still_running_and_then_waits_for_it() {
    let (_turn, log, answer) = (TURN.lock().await, Log::default(), Arc::default());
    abandon(&log, &answer).await;
    let left = cmdx::drain(Duration::from_millis(20)).await;
    assert_eq!(
        Vec::from_iter(left.iter().map(|left| (left.name(), left.is_undo()))),
        [("SlowRefund", true)]
    );
    answer.notify_one();
    assert!(cmdx::drain(LONG).await.is_empty());
    assert_eq!(log.take(), "refunded");
}

#[test]
fn a_runtime_that_shuts_down_with_actions_left_logs_them() {
    let (_turn, log, answer) = (TURN.blocking_lock(), Log::default(), Arc::default());
    let (mut file, mut text) = (tempfile::tempfile().unwrap(), String::new());
    let subscriber = tracing_subscriber::fmt().with_writer(file.try_clone().unwrap());
    tracing::subscriber::with_default(subscriber.finish(), || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        runtime.block_on(abandon(&log, &answer));
    });
    file.rewind()
        .and_then(|()| file.read_to_string(&mut text))
        .unwrap();
    for word in ["ERROR", "unfinished", "SlowRefund", "drain"] {
        assert!(text.contains(word), "{text}");
    }
    answer.notify_one();
    assert!(pollster::block_on(cmdx::drain(LONG)).is_empty());
}

/// Like a real gateway, it answers a key that it has seen with that charge, even after a refund.
#[derive(Clone, Default)]
struct Gateway(Arc<Mutex<BTreeMap<String, u32>>>);

async fn latency() {
    sleep(Duration::from_millis(fastrand::u64(..6))).await;
}

#[task]
struct Refund(String);

#[task]
impl Refund {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow {
        latency().await;
        gateway
            .0
            .lock()
            .unwrap()
            .entry(self.0.clone())
            .and_modify(|refunds| *refunds += 1);
        execute(cx, note("refund")).await
    }
}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow<String> {
        let key = cx.attempt_key();
        cx.on_undo(Refund(key.clone()));
        gateway.0.lock().unwrap().entry(key.clone()).or_default();
        latency().await;
        if fastrand::u8(..5) == 0 {
            Err(Flaky.into())
        } else {
            Ok(key)
        }
    }
}

#[task]
struct Order(u32);

#[task]
impl Order {
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| Idempotent::key(task.0).shared());
    register!(middleware, Timeout::secs(30));

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let charge = cx.step_async(Charge).await?;
        execute(cx, note(&format!("order {} {charge}", self.0))).await?;
        latency().await;
        if fastrand::u8(..4) == 0 {
            fail!("no carrier")
        } else {
            Ok(())
        }
    }
}

async fn order(
    State((database, gateway)): State<(Arc<Database>, Gateway)>,
    Path(number): Path<u32>,
) -> Result<(), cmdx::Error> {
    Order(number)
        .execute_in(database.context().with(gateway))
        .await?
        .into_value()
}

/// Each order is sent three times at once. Some clients hang up, and the last ones all do.
async fn shop_at(url: String) {
    #[expect(deprecated, reason = "no request here uses TLS")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    for wave in 0..12 {
        let mut requests = JoinSet::new();
        for request in 0..12 {
            let hangs_up = wave == 11 || fastrand::u8(..3) == 0;
            let patience = if hangs_up {
                Duration::from_millis(fastrand::u64(2..30))
            } else {
                LONG
            };
            let url = format!("{url}/{}", wave * 4 + request % 4);
            requests.spawn(client.post(url).timeout(patience).send());
        }
        requests.join_all().await;
    }
}

async fn under_load_each_charge_is_one_saved_orders_or_was_refunded_once(driver: Driver) {
    let _turn = TURN.lock().await;
    let (database, gateway) = (
        Arc::new(Database::with_keys(driver, 4).await),
        Gateway::default(),
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let clients = shop_at(format!("http://{}", listener.local_addr().unwrap()));
    let app = axum::Router::new().route("/{number}", axum::routing::post(order));
    let server = axum::serve(
        listener,
        app.with_state((database.clone(), gateway.clone())),
    );
    server.with_graceful_shutdown(clients).await.unwrap();
    assert!(cmdx::drain(LONG).await.is_empty());
    let charges = gateway.0.lock().unwrap().clone();

    let orders = database
        .strings("SELECT body FROM notes WHERE body LIKE 'order %'")
        .await;
    let column =
        |index| BTreeSet::from_iter(orders.iter().map(|row| row.split(' ').nth(index).unwrap()));
    let (numbers, paid_with) = (column(1), column(2));
    assert_eq!(
        (numbers.len(), paid_with.len()),
        (orders.len(), orders.len())
    );
    assert!(paid_with.iter().all(|&key| charges.contains_key(key)));
    for (key, refunds) in &charges {
        assert_eq!(
            *refunds,
            u32::from(!paid_with.contains(key.as_str())),
            "{key}"
        );
    }
    assert!(
        orders.len() > 20 && charges.len() > orders.len() + 10,
        "{} orders, {} charges",
        orders.len(),
        charges.len()
    );
}

on_sqlx!(under_load_each_charge_is_one_saved_orders_or_was_refunded_once);
