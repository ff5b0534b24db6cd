//! A shop is killed between a charge and its commit. Started again, it refunds the charge.
//!
//! The shop is this program in a child process. Its gateway is a file with a line for each call.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use cmdx::{jobs::Jobs, middleware::Saga, prelude::*};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};

#[derive(Clone)]
struct Gateway(PathBuf);

impl Gateway {
    fn call(&self, verb: &str, key: &str) -> Flow {
        let mut ledger = std::fs::File::options()
            .create(true)
            .append(true)
            .open(&self.0)?;
        Ok(ledger.write_all(format!("{verb} {key}\n").as_bytes())?)
    }
}

#[task]
struct Order;

#[task]
impl Order {
    register!(middleware, Saga::secs(4));

    async fn work(&mut self, cx: &mut RunContext, gateway: Gateway) -> Flow {
        let key = cx.attempt_key();
        cx.on_undo_durably(Refund(key.clone())).await?;
        gateway.call("charge", &key)?;
        println!("the card is charged, with no connection held, and the order is not yet saved");
        // The gateway's answer is slow, which leaves time for the kill.
        tokio::time::sleep(Duration::from_secs(3)).await;
        cx.begin_transaction().await?;
        sqlx::query("INSERT INTO orders VALUES ($1)")
            .bind(key)
            .execute(cx.sqlite()?)
            .await?;
        Ok(())
    }
}

#[task]
#[derive(Serialize, Deserialize)]
struct Refund(String);

#[task]
impl Refund {
    async fn work(&mut self, gateway: Gateway) -> Flow {
        gateway.call("refund", &self.0)?;
        println!("the worker has refunded the charge");
        Ok(())
    }
}

async fn open(folder: &Path) -> sqlx::Result<SqlitePool> {
    let options = SqliteConnectOptions::new().filename(folder.join("shop.db"));
    let pool = SqlitePool::connect_with(options.create_if_missing(true)).await?;
    sqlx::query("CREATE TABLE IF NOT EXISTS orders (charge TEXT)")
        .execute(&pool)
        .await?;
    Ok(pool)
}

async fn shop(folder: &Path, has_customer: bool) -> anyhow::Result<()> {
    let (pool, gateway) = (open(folder).await?, Gateway(folder.join("gateway")));
    let jobs = Jobs::open(&pool)
        .await?
        .undo::<Refund>("refund")
        .undo_delay(Duration::ZERO);
    let own = jobs.clone();
    let context = move || {
        RunContext::new()
            .with(pool.clone())
            .with(gateway.clone())
            .with(own.clone())
    };
    if has_customer {
        tokio::spawn(Order.execute_in(context()));
    }
    jobs.run(context).await;
    Ok(())
}

/// Starts a shop, and repeats the first line that it prints.
fn start(folder: &Path, day: &str) -> anyhow::Result<Child> {
    let mut command = Command::new(std::env::current_exe()?);
    let mut shop = command
        .arg(folder)
        .arg(day)
        .stdout(Stdio::piped())
        .spawn()?;
    let line = shop
        .stdout
        .as_mut()
        .and_then(|stdout| BufReader::new(stdout).lines().next());
    println!(
        "  shop: {}",
        line.ok_or(anyhow::anyhow!("the shop has ended"))??
    );
    Ok(shop)
}

async fn kill(mut shop: Child, folder: &Path) -> anyhow::Result<()> {
    shop.kill()?;
    shop.wait()?;
    let count = sqlx::query_scalar("SELECT count(*) FROM orders");
    let orders: i64 = count.fetch_one(&open(folder).await?).await?;
    let calls = std::fs::read_to_string(folder.join("gateway"))?;
    let [charges, refunds] = ["charge", "refund"].map(|verb| calls.matches(verb).count());
    println!("Killed it. Orders: {orders}, charges: {charges}, refunds: {refunds}");
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    if let [_, folder, day] = &Vec::from_iter(std::env::args_os())[..] {
        return shop(Path::new(folder), day == "busy").await;
    }
    let folder = tempfile::tempdir()?;
    println!("Starting a shop, with a customer");
    kill(start(folder.path(), "busy")?, folder.path()).await?;
    println!("Starting it again");
    kill(start(folder.path(), "quiet")?, folder.path()).await
}
