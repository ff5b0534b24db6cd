//! River's client, as a queue of cmdx's.

use cmdx::jobs::{Fence, NewJob, Queue, QueueResult, Side, StoredJob};
use cmdx::{Flow, RunContext};
use futures_util::future::BoxFuture;
use riverqueue::{
    Client, JobDeleteManyParams, JobListParams, JobRow, JobState, JobUpdateParams, SortDirection,
};
use sqlx::Connection;

use crate::UNDO_QUEUE;
use crate::envelope::{DELETED, OPERATION, entry, pack, unpack};

/// The most rows that River lists or deletes at once.
const BATCH: usize = 10_000;

const UNFINISHED: [JobState; 4] = [
    JobState::Available,
    JobState::Scheduled,
    JobState::Running,
    JobState::Retryable,
];

const NO_UNIQUE: &str = "River cannot have a `unique` job: a running job keeps its key there, so one that is left out \
                         might never see this commit's writes; queue it without `unique`, and make it safe to repeat";

/// Each statement of its own goes through the fence's connections, which have time limits.
#[derive(Clone)]
pub(crate) struct RiverQueue {
    pub(crate) client: Client,
    pub(crate) fence: Fence,
}

fn undos() -> JobListParams {
    JobListParams::default()
        .queues([UNDO_QUEUE])
        .limit(BATCH as u32)
}

fn is_stored(row: &JobRow) -> bool {
    !row.metadata.contains_key(DELETED)
}

/// A filter for each batch of these undos. None is empty, since River would take that for all jobs.
fn batches(ids: &[String]) -> QueueResult<Vec<JobListParams>> {
    let ids = ids
        .iter()
        .map(|id| id.parse())
        .collect::<Result<Vec<i64>, _>>()?;
    Ok(ids
        .chunks(BATCH)
        .map(|ids| undos().ids(ids.iter().copied()))
        .collect())
}

impl RiverQueue {
    async fn list(&self, filter: JobListParams) -> QueueResult<Vec<JobRow>> {
        let client = self.client.clone();
        let rows = self.fence.transaction(|open| {
            Box::pin(async move { Ok(client.jobs().list(filter).tx(open).await?.jobs) })
        });
        Ok(rows.await?.into_iter().filter(is_stored).collect())
    }

    /// Deletes the undos that workers have finished, so that their rows in the fence can go too.
    pub(crate) async fn delete_finished_undos(&self) -> QueueResult<()> {
        let (client, finished) = (self.client.clone(), undos().states([JobState::Completed]));
        let filter = JobDeleteManyParams::matching(finished);
        self.fence
            .transaction(|open| {
                Box::pin(
                    async move { Ok(client.jobs().delete_many(filter).tx(open).await.map(drop)?) },
                )
            })
            .await
    }
}

impl Queue for RiverQueue {
    fn name(&self) -> &'static str {
        "River"
    }

    fn add<'a>(&'a self, cx: &'a mut RunContext, job: NewJob) -> BoxFuture<'a, Flow> {
        Box::pin(async move {
            if job.key.is_some() {
                return Err(NO_UNIQUE.into());
            }
            if job.queue == UNDO_QUEUE {
                return Err(format!("the queue `{UNDO_QUEUE}` is cmdx's own").into());
            }
            let (envelope, options) = pack(job);
            // River writes only through a `sqlx::Transaction`, and this one is a savepoint in the run's own.
            let mut savepoint = cx.postgres()?.begin().await?;
            self.client
                .insert(envelope)
                .opts(options)
                .tx(&mut savepoint)
                .await?;
            Ok(savepoint.commit().await?)
        })
    }

    fn add_undo(&self, undo: NewJob) -> BoxFuture<'_, QueueResult<String>> {
        let (client, (envelope, options)) = (self.client.clone(), pack(undo));
        Box::pin(self.fence.transaction(|open| {
            Box::pin(async move {
                Ok(client
                    .insert(envelope)
                    .opts(options)
                    .tx(open)
                    .await?
                    .id()
                    .to_string())
            })
        }))
    }

    fn find_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<Vec<String>>> {
        Box::pin(async move {
            let mut found = Vec::new();
            for batch in batches(ids)? {
                found.extend(self.list(batch).await?.iter().map(|row| row.id.to_string()));
            }
            Ok(found)
        })
    }

    /// River deletes no job that is running or locked. Such an undo is marked instead, and from then on is not found.
    fn delete_undos<'a>(&'a self, ids: &'a [String]) -> BoxFuture<'a, QueueResult<()>> {
        Box::pin(async move {
            for batch in batches(ids)? {
                let client = self.client.clone();
                let delete = self.fence.transaction(|open| {
                    Box::pin(async move {
                        let jobs = client.jobs();
                        jobs.delete_many(JobDeleteManyParams::matching(batch.clone()))
                            .tx(&mut *open)
                            .await?;
                        for left in jobs.list(batch).tx(&mut *open).await?.jobs {
                            let mark = JobUpdateParams::default().metadata(entry(DELETED, true));
                            match jobs.update(left.id, mark).tx(&mut *open).await {
                                Ok(_) | Err(riverqueue::Error::NotFound { .. }) => {}
                                Err(error) => return Err(error.into()),
                            }
                        }
                        Ok(())
                    })
                });
                delete.await?;
            }
            Ok(())
        })
    }

    fn neighbours<'a>(
        &'a self,
        undo: &'a StoredJob,
        side: Side,
        limit: u32,
    ) -> BoxFuture<'a, QueueResult<Vec<StoredJob>>> {
        Box::pin(async move {
            let direction = match side {
                Side::Earlier => SortDirection::Descending,
                Side::Later => SortDirection::Ascending,
            };
            let same = undos()
                .states(UNFINISHED)
                .metadata(entry(OPERATION, undo.operation.clone()));
            let rows = self
                .list(
                    same.direction(direction)
                        .after_id(undo.id.parse()?)
                        .limit(limit),
                )
                .await?;
            Ok(rows.iter().map(unpack).collect())
        })
    }
}
