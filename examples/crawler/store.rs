//! What a crawl remembers, and its queue.

use std::sync::Arc;

use anyhow::Result;
use apalis::prelude::{TaskBuilder, TaskSink};
use apalis_sqlite::{Config, SqlitePool, SqliteStorage};
use async_trait::async_trait;
use cmdx::apalis::Job;
use serde::{Serialize, de::DeserializeOwned};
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

/// The state in SQLite, beside the queue.
#[derive(Clone)]
pub struct Database(pub SqlitePool);

impl Database {
    /// Makes the tables.
    pub async fn create(pool: SqlitePool) -> Result<Self> {
        SqliteStorage::setup(&pool).await?;
        let schema = "
            CREATE TABLE seen (url TEXT PRIMARY KEY);
            CREATE TABLE batch AS SELECT 0 AS places, 0 AS finished";
        sqlx::raw_sql(schema).execute(&pool).await?;
        Ok(Self(pool))
    }

    /// Queues a job. It gets one attempt: a page that fails is reported, not fetched again.
    pub async fn push<T: Serialize + DeserializeOwned + Send + Sync + Unpin + 'static>(
        &self,
        queue: &str,
        task: T,
    ) -> Result<()> {
        let mut queue = SqliteStorage::new(&self.0).with_config(Config::default().queue(queue));
        Ok(queue
            .push_task(TaskBuilder::new(Job::new(task)).max_attempts(1).build())
            .await?)
    }

    /// How many pages are finished, and how many jobs are not.
    pub async fn progress(&self) -> Result<(u32, u32)> {
        let query = "SELECT finished, (SELECT count(*) FROM Jobs WHERE status NOT IN ('Done', 'Failed', 'Killed')) FROM batch";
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
