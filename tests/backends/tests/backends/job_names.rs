//! A job runs as the task that was queued, with the inputs that it was queued with.

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use cmdx::prelude::*;
use cmdx_tests::Log;
use serde::{Deserialize, Serialize};

use crate::databases::{Driver, on_sqlx};
use crate::workers::{Do, Queue, open_jobs, script, task, until};

on_sqlx!(
    a_queue_has_several_tasks_and_a_job_with_no_name_runs_as_the_first,
    a_job_that_cannot_be_read_is_stuck_until_a_worker_can,
    a_task_with_an_input_that_serde_skips_is_refused,
    a_report_that_is_too_deep_to_store_holds_up_no_job,
);

#[task]
#[derive(Serialize, Deserialize)]
struct Erase(String);

#[task]
impl Erase {
    async fn work(&mut self, cx: &mut RunContext, log: Log) {
        log.push(format!("erased:{}", self.0));
        let depth = self.0.parse().unwrap_or(0);
        let tree = (0..depth).fold(serde_json::Value::Null, |inner, _| {
            serde_json::Value::Array(vec![inner])
        });
        cx.metadata_mut().insert("tree".into(), tree);
    }
}

mod newer {
    use super::*;

    #[task]
    #[derive(Serialize, Deserialize)]
    pub struct Erase(u32);

    #[task]
    impl Erase {
        async fn work(&mut self) {}
    }
}

async fn drain(queue: &Queue) -> String {
    queue
        .jobs
        .run_until_idle(queue.context(), Duration::ZERO)
        .await
        .unwrap();
    queue.log.take()
}

async fn a_queue_has_several_tasks_and_a_job_with_no_name_runs_as_the_first(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Erase>("do").job::<Do>("do");
    let order = script!(|cx| {
        cx.enqueue("do", Erase("ada".into())).await?;
        cx.enqueue("do", task("grace")).await
    });
    queue.run(order).await.into_value().unwrap();
    assert_eq!(drain(&queue).await, "erased:ada grace");
    let unnamed = r#"INSERT INTO @jobs (id, job_type, job) VALUES ('old', 'do', '{"version":1,"task":"old"}')"#;
    queue.sql(unnamed).await;
    assert_eq!(drain(&queue).await, "old");

    let panic = catch_unwind(AssertUnwindSafe(|| {
        queue.jobs.clone().job::<newer::Erase>("do")
    }))
    .unwrap_err();
    assert!(
        panic
            .downcast_ref::<String>()
            .unwrap()
            .contains("another task named \"Erase\"")
    );
    let _ = queue.jobs.job::<newer::Erase>("other");
}

async fn a_job_that_cannot_be_read_is_stuck_until_a_worker_can(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue
        .run(script!(|cx| cx
            .enqueue("do", Erase("4242-card".into()))
            .await))
        .await
        .into_value()
        .unwrap();
    let blank = open_jobs(&queue.database.pool).await.unwrap();
    for (jobs, why) in [
        (blank.clone().job::<Do>("do"), "no task named \"Erase\""),
        (blank.clone().job::<newer::Erase>("do"), "expected u32"),
    ] {
        jobs.run_until_idle(queue.context(), Duration::ZERO)
            .await
            .unwrap();
        jobs.run_until(
            queue.context(),
            tokio::time::sleep(Duration::from_millis(300)),
        )
        .await;
        let stuck = jobs.stuck().await.unwrap().remove(0);
        assert!(
            stuck.error().contains(why) && !stuck.error().contains("4242"),
            "{}",
            stuck.error()
        );
        if why.contains("named") {
            jobs.retry(stuck.id()).await.unwrap();
        }
    }
    queue.jobs = blank.job_was::<Do>("do", "Erase");
    queue.push(&["refuse"]).await;
    queue.start_worker();
    queue.reaches("Done 1, Killed 1").await;
    until(async || queue.log.marks().contains(&"4242-card".to_owned())).await;
}

async fn a_task_with_an_input_that_serde_skips_is_refused(driver: Driver) {
    #[cmdx::inputs]
    #[derive(Serialize)]
    struct Line {
        #[serde(skip)]
        _price: u8,
    }

    macro_rules! enqueue {
        ($queue:ident, { $($fields:tt)* } = { $($values:tt)* }) => {{
            #[task]
            #[derive(Serialize)]
            #[allow(dead_code)]
            struct Credit { $($fields)* }

            #[task]
            impl Credit {
                async fn work(&mut self) {}
            }

            $queue.run(script!(|cx| cx.enqueue("do", Credit { $($values)* }).await)).await.reason().map(str::to_owned)
        }};
    }

    let queue = Queue::new(driver).await;
    for (reason, field) in [
        (
            enqueue!(queue, { #[serde(skip)] account: u64 } = { account: 42 }),
            "`Credit.account`",
        ),
        (
            enqueue!(queue, { #[serde(skip_deserializing)] account: u64 } = { account: 42 }),
            "`Credit.account`",
        ),
        (
            enqueue!(queue, { lines: Vec<Line> } = { lines: vec![Line { _price: 1 }] }),
            "`Line._price`",
        ),
    ] {
        assert!(reason.unwrap().contains(field));
    }
    let allowed = enqueue!(queue, {
        #[serde(skip)] #[input(skip)] cache: u64,
        #[serde(skip)] #[output] total: Option<u64>,
        #[serde(skip)] kind: PhantomData<u8>,
    } = { cache: 1, total: None, kind: PhantomData });
    assert_eq!((allowed, &*queue.states().await), (None, "Pending 0"));
}

async fn a_report_that_is_too_deep_to_store_holds_up_no_job(driver: Driver) {
    let mut queue = Queue::new(driver).await;
    queue.jobs = queue.jobs.job::<Erase>("do");
    queue
        .run(script!(|cx| cx.enqueue("do", Erase("1000".into())).await))
        .await
        .into_value()
        .unwrap();
    drain(&queue).await;
    assert_eq!(queue.states().await, "Done 1");
}
