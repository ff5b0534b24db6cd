//! `lock_holder URL KEY`: takes a `Lock` on Postgres, prints a line, and holds it until it is killed.

use anyhow::Context;
use cmdx::middleware::Lock;
use cmdx::prelude::*;
use sqlx::PgPool;

#[task]
struct Hold(String, #[input(skip)] PgPool);

#[task]
impl Hold {
    register!(middleware, Lock, with: |task| Lock::key(&task.0).postgres(&task.1));

    async fn work(&mut self) {
        println!("held");
        std::future::pending::<()>().await;
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let pool = PgPool::connect(&arguments.next().context("no URL")?).await?;
    let outcome = Hold(arguments.next().context("no key")?, pool)
        .execute()
        .await?;
    anyhow::bail!("{outcome}")
}
