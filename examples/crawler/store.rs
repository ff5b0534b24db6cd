//! What a crawl remembers, and its queue.

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use cmdx::{middleware::Transaction, prelude::*};
use serde::Serialize;
use sqlx::SqlitePool;
use url::Url;

use crate::jobs::VisitPage;

/// The typed value through which layers reach the store.
pub type Store = Arc<dyn Memory>;

/// A crawl's state.
#[async_trait]
pub trait Memory: Send + Sync {
    /// Marks a URL as seen, and tells whether it was new.
    async fn claim(&self, url: &Url) -> Result<bool>;
    /// Takes the next place in the batch, from 1 on.
    async fn take_place(&self) -> Result<u32>;
    /// Counts a finished page, and gives the total.
    async fn finish_page(&self) -> Result<u32>;
    /// Queues a visit.
    async fn enqueue(&self, url: Url) -> Result<()>;
}

/// Writes a job with one attempt: a page that fails is reported, not fetched again.
#[task]
struct Push<'a, T>(&'a str, T);

#[task(extends = cmdx::Bare)]
impl<T: AsyncTask + Serialize + Clone> Push<'_, T> {
    register!(middleware, Transaction);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.schedule(self.0, self.1.clone()).attempts(1).await
    }
}

/// The state in SQLite, beside the queue.
#[derive(Clone)]
pub struct Database(pub SqlitePool);

impl Database {
    /// Makes the tables.
    pub async fn create(pool: SqlitePool) -> Result<Self> {
        let schema = "
            CREATE TABLE seen (url TEXT PRIMARY KEY);
            CREATE TABLE batch AS SELECT 0 AS places, 0 AS finished";
        sqlx::raw_sql(schema).execute(&pool).await?;
        Ok(Self(pool))
    }

    /// Queues a job.
    pub async fn push(&self, queue: &str, task: impl AsyncTask + Serialize + Clone) -> Result<()> {
        let push = Push(queue, task).execute_in(RunContext::new().with(self.0.clone()));
        Ok(push.await?.into_value()?)
    }

    /// How many pages are finished, and how many jobs are not.
    pub async fn progress(&self) -> Result<(u32, u32)> {
        let query = "SELECT finished, (SELECT count(*) FROM Jobs WHERE status NOT IN ('Done', 'Killed')) FROM batch";
        Ok(sqlx::query_as(query).fetch_one(&self.0).await?)
    }
}

#[async_trait]
impl Memory for Database {
    async fn claim(&self, url: &Url) -> Result<bool> {
        let insert = sqlx::query("INSERT OR IGNORE INTO seen VALUES (?)").bind(url.as_str());
        Ok(insert.execute(&self.0).await?.rows_affected() == 1)
    }

    async fn take_place(&self) -> Result<u32> {
        let update = sqlx::query_scalar("UPDATE batch SET places = places + 1 RETURNING places");
        Ok(update.fetch_one(&self.0).await?)
    }

    async fn finish_page(&self) -> Result<u32> {
        let update =
            sqlx::query_scalar("UPDATE batch SET finished = finished + 1 RETURNING finished");
        Ok(update.fetch_one(&self.0).await?)
    }

    async fn enqueue(&self, url: Url) -> Result<()> {
        self.push(VisitPage::QUEUE, VisitPage(url.into())).await
    }
}
