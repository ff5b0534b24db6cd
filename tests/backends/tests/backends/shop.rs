//! Shops in processes of their own, with this process as their gateway and their judge.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::{PgPool, SqlitePool};

use crate::Process;
use crate::databases::{Driver, Pool, new_postgres_database};
use crate::workers::{open_jobs, until};

pub const SHOP: &str = env!("CARGO_BIN_EXE_shop");

const SCHEMA: &str = "CREATE TABLE orders (key TEXT, charge TEXT, has_mail INTEGER);
    CREATE TABLE holds (key TEXT PRIMARY KEY, state TEXT);
    CREATE TABLE stock (taken INTEGER); INSERT INTO stock VALUES (0)";

#[derive(Default)]
struct Ledger {
    charged: BTreeSet<String>,
    refunded: BTreeSet<String>,
    mailed: BTreeSet<String>,
}

impl Ledger {
    /// It remembers a cancelled key, and loses one answer in fifty.
    fn answer(&mut self, line: &str) -> Option<&'static [u8]> {
        let (verb, key) = line.strip_suffix('\n')?.split_once(' ')?;
        match verb {
            "charge" if self.refunded.contains(key) => return Some(b"n"),
            "charge" => self.charged.insert(key.into()),
            "mail" => self.mailed.insert(key.into()),
            _ => self.refunded.insert(key.into()),
        };
        (fastrand::u8(..50) > 0).then_some(b"y")
    }
}

/// What went wrong in a market.
#[derive(Debug, Default, PartialEq)]
pub struct Losses {
    /// The charges that are in an order and were refunded, and those that are neither.
    pub both: usize,
    pub neither: usize,
    /// The orders that share a key with another.
    pub twice: usize,
    /// The mails that were lost, or sent for no order.
    pub mails: usize,
    /// By how much the stock differs from what the sagas' orders have taken.
    pub stock: usize,
}

/// A database and a gateway.
pub struct Market {
    pub pool: Pool,
    /// How the shops reach the database.
    pub url: String,
    gateway: String,
    ledger: Arc<Mutex<Ledger>>,
    _files: tempfile::TempDir,
}

impl Market {
    pub async fn new(driver: Driver) -> Self {
        let files = tempfile::tempdir().unwrap();
        let (pool, url) = if driver == Driver::Postgres {
            let url = new_postgres_database().await;
            (Pool::Postgres(PgPool::connect(&url).await.unwrap()), url)
        } else {
            let path = files.path().join("shop.db").display().to_string();
            let options = sqlx::sqlite::SqliteConnectOptions::new()
                .filename(&path)
                .create_if_missing(true);
            let options = options
                .journal_mode(sqlx::sqlite::SqliteJournalMode::Wal)
                .busy_timeout(Duration::from_secs(60));
            (Pool::Sqlite(SqlitePool::connect_lazy_with(options)), path)
        };
        pool.execute(SCHEMA).await;
        let (listener, ledger) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<Mutex<Ledger>>::default(),
        );
        let (gateway, own) = (
            listener.local_addr().unwrap().to_string(),
            Arc::clone(&ledger),
        );
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let ledger = Arc::clone(&own);
                std::thread::spawn(move || {
                    let mut line = String::new();
                    BufReader::new(&stream).read_line(&mut line).ok()?;
                    let answer = ledger.lock().unwrap().answer(&line)?;
                    stream.write_all(answer).ok()
                });
            }
        });
        Self {
            pool,
            url,
            gateway,
            ledger,
            _files: files,
        }
    }

    /// The command for a program. The round selects the isolation level, and is the seed.
    pub fn command(&self, program: &str, round: u64, role: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args([
                &self.url,
                &self.gateway,
                &(round % 3).to_string(),
                &round.to_string(),
            ])
            .args(role.split(' '));
        command
    }

    /// Starts a program, and gives its first line.
    pub fn ask(&self, program: &str, round: u64, role: &str) -> (Process, String) {
        let mut command = self.command(program, round, role);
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
        (process, line.map(Result::unwrap).unwrap_or_default())
    }

    /// Starts a shop. On SQLite one can find the database locked as it opens, and is then started again.
    pub fn start(&self, program: &str, round: u64, role: &str) -> Process {
        let mut tries = (0..5).map(|_| self.ask(program, round, role));
        tries
            .find(|(_, line)| line == "ready")
            .expect("the shop does not start")
            .0
    }

    /// The number of rows that `FROM` this gives.
    pub async fn count(&self, from: &str) -> usize {
        self.pool
            .strings(format!("SELECT CAST(count(*) AS TEXT) FROM {from}"))
            .await[0]
            .parse()
            .unwrap()
    }

    pub async fn sells(&self, more: usize) {
        let before = self.count("orders").await;
        until(async || self.count("orders").await >= before + more).await;
    }

    /// The pools of the tables of `Jobs`, and their schema.
    pub async fn queues(&self) -> (Vec<Pool>, &'static str) {
        match &self.pool {
            Pool::Postgres(_) => (vec![self.pool.clone()], "apalis."),
            _ => {
                let undos = SqlitePool::connect(&format!("{}.cmdx-undo", self.url))
                    .await
                    .unwrap();
                (vec![self.pool.clone(), Pool::Sqlite(undos)], "")
            }
        }
    }

    /// Has new workers see to all that `Jobs` has left. Every other is dead, so the test need not wait for their silence.
    pub async fn recover(&self, programs: &[&str]) {
        let (pools, schema) = self.queues().await;
        let long_ago = if schema.is_empty() {
            "unixepoch() - 60"
        } else {
            "now() - interval '1 minute'"
        };
        for pool in &pools {
            pool.execute(format!("UPDATE {schema}workers SET last_seen = {long_ago}"))
                .await;
        }
        let _workers = Vec::from_iter(
            programs
                .iter()
                .map(|program| self.start(program, 0, "worker")),
        );
        let left = format!(
            "SELECT id FROM {schema}jobs WHERE status <> 'Done' UNION SELECT id FROM {schema}cmdx_undo_fences
            UNION SELECT id FROM {schema}cmdx_undo_markers LIMIT 1"
        );
        let jobs = open_jobs(&self.pool).await.unwrap();
        for pool in &pools {
            until(async || {
                // Three kills in a row can hit one job while it runs alone. An operator would then retry it.
                for stuck in jobs.stuck().await.unwrap() {
                    assert!(
                        stuck.error().contains("its worker died three times"),
                        "{stuck:?}"
                    );
                    println!("retrying {stuck:?}");
                    jobs.retry(stuck.id()).await.unwrap();
                }
                pool.strings(left.clone()).await.is_empty()
            })
            .await;
        }
    }

    /// Compares the orders with the gateway's ledger, and prints the figures under this title.
    pub async fn judge(&self, title: &str) -> Losses {
        let charges = self
            .pool
            .strings("SELECT charge FROM orders WHERE charge IS NOT NULL")
            .await;
        let orders = BTreeSet::from_iter(charges);
        let mails = BTreeSet::from_iter(
            self.pool
                .strings("SELECT charge FROM orders WHERE has_mail = 1")
                .await,
        );
        let twice = self.count("orders").await
            - self
                .count("(SELECT DISTINCT key FROM orders) AS keys")
                .await;
        let taken: i64 = self
            .pool
            .strings("SELECT CAST(taken AS TEXT) FROM stock")
            .await[0]
            .parse()
            .unwrap();
        let stock = taken.abs_diff(self.count("orders WHERE key <> charge").await as i64) as usize;
        let Ledger {
            charged,
            refunded,
            mailed,
        } = &*self.ledger.lock().unwrap();
        assert!(!orders.is_empty() && orders.is_subset(charged));
        let losses = Losses {
            both: orders.intersection(refunded).count(),
            neither: charged
                .difference(&orders)
                .filter(|key| !refunded.contains(*key))
                .count(),
            twice,
            stock,
            mails: mails.symmetric_difference(mailed).count(),
        };
        println!(
            "{title}: {} charges, {} in orders, {losses:?}",
            charged.len(),
            orders.len()
        );
        losses
    }
}

/// Stops a process for so many milliseconds.
pub async fn freeze(process: &Process, milliseconds: u64) {
    let signal = |name: &str| {
        let command = format!("kill -{name} {}", process.0.id());
        assert!(
            Command::new("bash")
                .args(["-c", &command])
                .status()
                .unwrap()
                .success()
        );
    };
    signal("STOP");
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
    signal("CONT");
}
