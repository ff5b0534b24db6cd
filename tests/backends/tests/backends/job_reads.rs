//! A worker's reading grows with the jobs that it runs, and with nothing else. Postgres counts it.

use crate::databases::Driver;
use crate::workers::{Queue, until};

const BACKLOG: usize = 2000;

/// The rows and index entries of the jobs' table that have been read so far. The index of due jobs is left
/// out, since any long transaction on the server keeps its dead entries in the way.
async fn reads(queue: &Queue) -> usize {
    // A session is sure to have reported its counts only once it has ended.
    let others = "datname = current_database() AND pid <> pg_backend_pid()";
    let end = format!(
        "SELECT pg_terminate_backend(pid, 9000)::text FROM pg_stat_activity WHERE {others}"
    );
    queue.sql(&end).await;
    let total = "SELECT (seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes
            WHERE relname = 'jobs' AND indexrelname <> 'cmdx_jobs_by_time'))::text
        FROM pg_stat_user_tables WHERE relname = 'jobs'";
    queue.sql(total).await[0].parse().unwrap()
}

/// What a worker reads for each job of a backlog, in a table that also has so many finished jobs.
async fn reads_for_each_job(finished: usize) -> usize {
    let mut queue = Queue::new(Driver::Postgres).await;
    queue.push(&["fine"; BACKLOG]).await;
    if finished > 0 {
        let fill = format!(
            "INSERT INTO @jobs (id, job_type, job, status, done_at)
            SELECT number, 'do', '', 'Done', now() FROM generate_series(1, {finished}) AS number"
        );
        queue.sql(&fill).await;
        queue.sql("ANALYZE @jobs").await;
    }
    let before = reads(&queue).await;
    queue.start_worker();
    until(async || queue.log.marks().len() == BACKLOG).await;
    queue.kill_workers().await;
    (reads(&queue).await - before) / BACKLOG
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn neither_the_backlog_nor_the_finished_jobs_add_to_the_reads_for_one_job() {
    let reads = [
        reads_for_each_job(0).await,
        reads_for_each_job(100_000).await,
    ];
    assert!(
        reads.iter().all(|reads| (1..50).contains(reads)),
        "{reads:?}"
    );
}
