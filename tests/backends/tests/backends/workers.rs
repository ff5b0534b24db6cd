//! A database with `Jobs`, and tasks to try its worker with.

use std::time::Duration;

use cmdx::jobs::{Engine, Jobs};
use cmdx::middleware::{Idempotent, Saga, Transaction};
use cmdx::prelude::*;
use cmdx_tests::Log;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::databases::{Database, Driver, Pool, execute, note};

/// A job or an undo that logs its text, and then does as that says.
#[task]
#[derive(Clone, Serialize, Deserialize)]
pub struct Do(pub String);

pub fn task(text: &str) -> Do {
    Do(text.into())
}

#[task]
impl Do {
    register!(before_execution, Self::admit);

    /// Turns a `limited` run away twice, each time after it has changed the task.
    fn admit(&mut self, log: Log) -> Flow {
        if self.0 == "limited" && log.marks().len() < 2 {
            self.0.push('!');
            log.push("refused");
            fail!("slow down", code: "rate_limited", retry_after: 0.01);
        }
        Ok(())
    }

    async fn work(
        &mut self,
        cx: &mut RunContext,
        log: Log,
        mut gate: watch::Receiver<bool>,
    ) -> Flow {
        let is_first = !log.marks().contains(&self.0);
        log.push(&self.0);
        match &*self.0 {
            "error" => Err("broke \0 \u{1f4a5}".into()),
            "flaky" | "flaky undo" if is_first => Err("broke".into()),
            "panic" => panic!("on purpose"),
            "refuse" => fail!("no \0 way"),
            "nul" => success!("a \0 reason", key: "\0"),
            "late limit" => fail!("slow down", code: "rate_limited", retry_after: 0),
            "tomorrow" => fail!("not now", retry_after: 86_400.5),
            "hold" => Ok(gate.wait_for(|is_open| *is_open).await.map(drop)?),
            "undoing" if !cx.is_undoing() => Err("it is not known to be an undo".into()),
            "write" => {
                Script::new(|cx| Box::pin(execute(cx, note("undone"))))
                    .nest(cx)
                    .await
            }
            "again" if is_first => {
                Script::new(|cx| cx.schedule("do", task("again")).unique("key").into_future())
                    .nest(cx)
                    .await
            }
            _ => Ok(()),
        }
    }
}

type Body = Box<dyn for<'a> FnMut(&'a mut RunContext) -> BoxFuture<'a, Flow> + Send>;

/// Runs a closure under a transaction, or under a saga.
#[task]
pub struct Script {
    #[input(skip)]
    body: Body,
    #[input(skip)]
    pub layer: Option<Transaction>,
    #[input(skip)]
    saga: Option<Saga>,
    #[input(skip)]
    key: Option<Idempotent>,
}

impl Script {
    pub fn new(
        body: impl for<'a> FnMut(&'a mut RunContext) -> BoxFuture<'a, Flow> + Send + 'static,
    ) -> Self {
        Self {
            body: Box::new(body),
            layer: Some(Transaction::default()),
            saga: None,
            key: None,
        }
    }

    pub fn under(self, layer: Option<Transaction>) -> Self {
        Self { layer, ..self }
    }

    pub fn saga(self, saga: Saga) -> Self {
        Self {
            saga: Some(saga),
            layer: None,
            ..self
        }
    }

    pub fn keyed(self, key: Idempotent) -> Self {
        Self {
            key: Some(key),
            ..self
        }
    }

    pub fn nest(self, cx: &mut RunContext) -> BoxFuture<'_, Flow> {
        cx.step_async(self)
    }
}

#[task]
impl Script {
    register!(middleware, Saga, with: |task| task.saga.clone().unwrap(), if: |task| task.saga.is_some());
    register!(middleware, Transaction, with: |task| task.layer.clone().unwrap(), if: |task| task.layer.is_some());
    register!(middleware, Idempotent, with: |task| task.key.clone().unwrap(), if: |task| task.key.is_some());
    register!(retry, on: cmdx_tests::Flaky, limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        (self.body)(cx).await
    }
}

/// A [`Script`] from the body of an async block, which gets its own clones of the names in brackets.
macro_rules! script {
    ($([$($name:ident),*])? |$cx:ident| $body:expr) => {{
        $($(let $name = $name.clone();)*)?
        $crate::workers::Script::new(move |$cx| {
            $($(let $name = $name.clone();)*)?
            Box::pin(async move { $body })
        })
    }};
}

pub(crate) use script;

/// River's states, in the words of apalis's table.
const RIVER_STATES: &str = "SELECT CASE WHEN state = 'completed' THEN 'Done' WHEN finalized_at IS NOT NULL THEN 'Killed'
    WHEN state = 'running' THEN 'Running' WHEN attempt > 0 THEN 'Failed' ELSE 'Pending' END
    || ' ' || attempt - CAST(state = 'running' AS INTEGER) FROM river_job WHERE queue <> 'cmdx_undo' ORDER BY id";

pub struct Queue {
    pub database: Database,
    pub jobs: Jobs,
    /// If this is set, it takes the place of `jobs`.
    pub river: Option<cmdx_river::Jobs>,
    pub log: Log,
    /// The tasks that `hold` go on once this is true.
    pub gate: watch::Sender<bool>,
    /// The pool that reaches the undos.
    pub undos: Pool,
    workers: JoinSet<()>,
}

pub async fn open_jobs(pool: &Pool) -> sqlx::Result<Jobs> {
    match pool {
        Pool::Sqlite(pool) => Jobs::open(pool).await,
        Pool::Postgres(pool) => Jobs::open(pool).await,
        Pool::Rusqlite(_) => unreachable!(),
    }
}

/// Waits until a condition holds.
pub async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(90), wait)
        .await
        .expect("it never came to hold");
}

impl Queue {
    pub async fn new(driver: Driver) -> Self {
        Self::on(Database::alone(driver, 3).await).await
    }

    pub async fn on(database: Database) -> Self {
        let jobs = open_jobs(&database.pool).await.unwrap();
        let jobs = jobs
            .job::<Do>("do")
            .undo::<Do>("undo")
            .undo_delay(Duration::ZERO);
        let undos = match &database.pool {
            Pool::Sqlite(pool) => {
                let path = format!(
                    "{}.cmdx-undo",
                    pool.connect_options().get_filename().display()
                );
                Pool::Sqlite(SqlitePool::connect(&path).await.unwrap())
            }
            other => other.clone(),
        };
        Self {
            database,
            jobs,
            river: None,
            undos,
            log: Log::default(),
            gate: watch::Sender::new(false),
            workers: JoinSet::new(),
        }
    }

    /// The same on River, with its maintenance made quick.
    pub async fn on_river() -> Self {
        let queue = Self::new(Driver::Postgres).await;
        let Pool::Postgres(pool) = &queue.database.pool else {
            unreachable!()
        };
        let river = cmdx_river::Jobs::open(pool).await.unwrap();
        let river = river
            .job::<Do>("do")
            .undo::<Do>("undo")
            .undo_delay(Duration::ZERO);
        Self {
            river: Some(cmdx_backend_tests::river::hurried(river)),
            ..queue
        }
    }

    pub fn engine(&self) -> Engine {
        self.river
            .as_ref()
            .map_or_else(|| self.jobs.engine(), cmdx_river::Jobs::engine)
    }

    pub fn context(&self) -> impl Fn() -> RunContext + Clone + Send + Sync + use<> {
        let (pool, jobs) = (self.database.pool.clone(), self.jobs.clone());
        let (log, gate) = (self.log.clone(), self.gate.subscribe());
        let river = self.river.as_ref().map(cmdx_river::Jobs::engine);
        move || {
            let cx = pool.context().with(log.clone()).with(gate.clone());
            match river.clone() {
                Some(engine) => cx.with(engine),
                None => cx.with(jobs.clone()),
            }
        }
    }

    pub async fn run(&self, script: Script) -> Outcome<Script> {
        script.execute_in(self.context()()).await.unwrap()
    }

    /// Commits a job with two attempts for each text.
    pub async fn push(&self, texts: &'static [&'static str]) {
        let outcome = self.run(script!(|cx| {
            for text in texts {
                cx.schedule("do", task(text)).attempts(2).await?;
            }
            Ok(())
        }));
        outcome.await.into_value().unwrap();
    }

    pub fn start_worker(&mut self) {
        match &self.river {
            Some(river) => self.workers.spawn(river.run(self.context())),
            None => self.workers.spawn(self.jobs.run(self.context())),
        };
    }

    pub async fn kill_workers(&mut self) {
        self.workers.shutdown().await;
    }

    pub fn qualify(&self, sql: &str) -> String {
        let schema = if matches!(self.undos, Pool::Postgres(_)) {
            "apalis."
        } else {
            ""
        };
        sql.replace('@', schema)
    }

    /// Runs a statement on the application's database, in which `@` is the queue's schema.
    pub async fn sql(&self, sql: &str) -> Vec<String> {
        self.database.pool.strings(self.qualify(sql)).await
    }

    pub async fn undo_sql(&self, sql: &str) -> Vec<String> {
        self.undos.strings(self.qualify(sql)).await
    }

    /// The SQL for a time so many seconds ago.
    pub fn ago(&self, seconds: u32) -> String {
        match self.undos {
            Pool::Postgres(_) => format!("now() - interval '{seconds} seconds'"),
            _ => format!("unixepoch() - {seconds}"),
        }
    }

    /// Each job's status and spent attempts, in the order written.
    pub async fn states(&self) -> String {
        let sql = match self.river {
            None => {
                "SELECT status || ' ' || attempts FROM @jobs WHERE job_type NOT LIKE 'cmdx:undo%' ORDER BY id"
            }
            Some(_) => RIVER_STATES,
        };
        self.sql(sql).await.join(", ")
    }

    pub async fn reaches(&self, states: &str) {
        until(async || self.states().await == states).await;
    }

    /// How many undos are on disk.
    pub async fn undos(&self) -> usize {
        let sql = match self.river {
            None => "SELECT id FROM @jobs WHERE job_type LIKE 'cmdx:undo%'",
            Some(_) => "SELECT kind FROM river_job WHERE queue = 'cmdx_undo'",
        };
        self.undo_sql(sql).await.len()
    }

    /// How often `hold` has started, once it is the only undo that is left or has started again.
    pub async fn starts_of_the_held_undo(&self) -> usize {
        let starts = || self.log.marks().iter().filter(|own| *own == "hold").count();
        until(async || starts() > 1 || starts() == 1 && self.undos().await == 1).await;
        starts()
    }

    /// Runs a worker until no undo and no row of the fence is left, and takes the log.
    pub async fn recover(&mut self) -> String {
        let rows = match self.river {
            None => "SELECT id FROM @cmdx_undo_markers UNION SELECT id FROM @cmdx_undo_fences",
            Some(_) => "SELECT id FROM cmdx_undo_fences",
        };
        self.start_worker();
        until(async || self.undos().await == 0 && self.sql(rows).await.is_empty()).await;
        self.kill_workers().await;
        self.log.take()
    }
}
