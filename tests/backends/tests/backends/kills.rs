//! A shop is killed and frozen at seeded times, and still loses no charge. This process is its gateway.
//!
//! `CMDX_KILLS` sets the number of kills, and `--nocapture` shows the figures.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::{PgPool, SqlitePool};
use tokio::time::sleep;

use crate::Process;
use crate::databases::{Driver, Pool, new_postgres_database};
use crate::workers::until;

#[derive(Default)]
struct Ledger {
    charged: BTreeSet<String>,
    refunded: BTreeSet<String>,
}

/// Starts a gateway that remembers a cancelled key, and gives its address.
fn start_gateway(ledger: Arc<Mutex<Ledger>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let ledger = Arc::clone(&ledger);
            std::thread::spawn(move || {
                let mut line = String::new();
                BufReader::new(&stream).read_line(&mut line).ok()?;
                let (verb, key) = line.strip_suffix('\n')?.split_once(' ')?;
                let mut ledger = ledger.lock().unwrap();
                let is_refused = verb == "charge" && ledger.refunded.contains(key);
                match verb {
                    _ if is_refused => false,
                    "charge" => ledger.charged.insert(key.into()),
                    _ => ledger.refunded.insert(key.into()),
                };
                stream.write_all(if is_refused { b"n" } else { b"y" }).ok()
            });
        }
    });
    address
}

fn signal(process: &Process, name: &str) {
    let command = format!("kill -{name} {}", process.0.id());
    assert!(
        Command::new("bash")
            .args(["-c", &command])
            .status()
            .unwrap()
            .success()
    );
}

/// Gives the number of charges that are in an order and refunded, and of those that are neither.
async fn trade(driver: Driver, role: &str, kills: u64) -> (usize, usize) {
    let files = tempfile::tempdir().unwrap();
    let is_postgres = driver == Driver::Postgres;
    let (url, pool) = if is_postgres {
        let url = new_postgres_database().await;
        (
            url.clone(),
            Pool::Postgres(PgPool::connect(&url).await.unwrap()),
        )
    } else {
        let path = files.path().join("shop.db").display().to_string();
        (
            path.clone(),
            Pool::Sqlite(
                SqlitePool::connect(&format!("{path}?mode=rwc"))
                    .await
                    .unwrap(),
            ),
        )
    };
    pool.execute("CREATE TABLE orders (key TEXT PRIMARY KEY)")
        .await;
    let ledger = Arc::default();
    let gateway = start_gateway(Arc::clone(&ledger));
    let start = |round: u64, role: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shop"));
        command.args([
            &url,
            &gateway,
            &(round % 3).to_string(),
            &round.to_string(),
            role,
        ]);
        let mut process = Process(
            command
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        let line = BufReader::new(process.0.stdout.take().unwrap())
            .lines()
            .next();
        assert_eq!(line.unwrap().unwrap(), "ready");
        process
    };

    let (mut dice, mut worker, mut freezes) = (fastrand::Rng::with_seed(27), start(0, "worker"), 0);
    for round in 0..kills {
        let shop = start(round, role);
        sleep(Duration::from_millis(dice.u64(20..200))).await;
        if round % 10 == 4 {
            freezes += 1;
            let frozen = if round % 20 == 4 { &shop } else { &worker };
            signal(frozen, "STOP");
            sleep(Duration::from_millis(1400)).await;
            signal(frozen, "CONT");
            sleep(Duration::from_millis(dice.u64(20..100))).await;
        }
        if is_postgres && round % 4 == 1 {
            let others = "datname = current_database() AND pid <> pg_backend_pid()";
            pool.execute(format!(
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}"
            ))
            .await;
            sleep(Duration::from_millis(dice.u64(20..100))).await;
        }
        drop(shop);
        if round % 7 == 6 {
            drop(worker);
            worker = start(round, "worker");
        }
    }

    // Every worker is dead now, so the test need not wait 30 seconds for their silence.
    drop(worker);
    let (undos, schema, long_ago) = match &pool {
        Pool::Postgres(_) => (pool.clone(), "apalis.", "now() - interval '1 minute'"),
        _ => (
            Pool::Sqlite(
                SqlitePool::connect(&format!("{url}.cmdx-undo"))
                    .await
                    .unwrap(),
            ),
            "",
            "unixepoch() - 60",
        ),
    };
    undos
        .execute(format!("UPDATE {schema}workers SET last_seen = {long_ago}"))
        .await;
    let _worker = start(0, "worker");
    until(async || {
        undos
            .strings(format!("SELECT id FROM {schema}jobs"))
            .await
            .is_empty()
    })
    .await;
    until(async || {
        pool.strings(format!("SELECT id FROM {schema}cmdx_undo_markers"))
            .await
            .is_empty()
    })
    .await;

    let orders = BTreeSet::from_iter(pool.strings("SELECT key FROM orders").await);
    let Ledger { charged, refunded } = &*ledger.lock().unwrap();
    assert!(!orders.is_empty() && orders.is_subset(charged));
    let both = orders.intersection(refunded).count();
    let neither = charged
        .difference(&orders)
        .filter(|key| !refunded.contains(*key))
        .count();
    println!(
        "{driver:?}, {role}: {kills} kills, {freezes} freezes, {} charges, {} orders, {both} both, {neither} neither",
        charged.len(),
        orders.len()
    );
    (both, neither)
}

async fn no_charge_is_lost_unless_its_undo_is_in_memory(driver: Driver) {
    let kills = std::env::var("CMDX_KILLS").map_or(21, |kills| kills.parse().unwrap());
    assert_eq!(trade(driver, "durable", kills).await, (0, 0));
    let (_, neither) = trade(driver, "in-memory", 14).await;
    assert!(neither > 0, "the kills would not show a lost charge");
}

crate::databases::on_sqlx!(no_charge_is_lost_unless_its_undo_is_in_memory);
