//! A small crawler on a job queue, whose every step is a middleware.

mod fetch;
mod frontier;
mod jobs;
mod site;
mod stacks;
mod store;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use cmdx::{jobs::Jobs, prelude::*};
use sqlx::SqlitePool;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use url::Url;

use frontier::Batch;
use jobs::{ReadSitemap, VisitPage};
use store::{Database, Memory};

/// Crawls one host. It does not read robots.txt, so point it only at a site of your own.
#[derive(Parser)]
struct Arguments {
    /// Where to start, such as `https://example.com`. [default: a bundled site on localhost]
    url: Option<Url>,
    /// The most pages to visit.
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().init();
    let Arguments { url, limit } = Arguments::parse();
    let start = match url {
        Some(url) => url,
        None => site::serve().await?,
    };
    ensure!(
        matches!(start.scheme(), "http" | "https"),
        "the URL must start with http:// or https://"
    );
    println!("{}\n", VisitPage::explain());

    let directory = tempfile::tempdir()?;
    let options = SqliteConnectOptions::new()
        .filename(directory.path().join("crawl.db"))
        .create_if_missing(true);
    let options = options
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Off);
    let database = Database::create(SqlitePool::connect_with(options).await?).await?;
    let jobs = Jobs::open(&database.0).await?.concurrency(4);
    let jobs = jobs
        .job::<VisitPage>(VisitPage::QUEUE)
        .job::<ReadSitemap>(ReadSitemap::QUEUE);
    database.enqueue(start.clone()).await?;
    database
        .push(
            ReadSitemap::QUEUE,
            ReadSitemap(start.join("/sitemap.xml")?.into()),
        )
        .await?;

    let (client, batch, own) = (fetch::client()?, Batch { start, limit }, database.clone());
    let context = move || {
        RunContext::new()
            .with(own.clone())
            .with(client.clone())
            .with(batch.clone())
    };
    tokio::select! {
        () = jobs.run(context) => Ok(()),
        ended = wait_for_the_end(&database, limit) => ended,
    }
}

async fn wait_for_the_end(database: &Database, limit: u32) -> Result<()> {
    loop {
        let (finished, waiting) = database.progress().await?;
        tokio::time::sleep(Duration::from_millis(50)).await;
        if finished >= limit || waiting == 0 {
            println!("\ndone; pages visited: {finished}");
            return Ok(());
        }
    }
}
