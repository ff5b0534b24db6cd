//! Compile time and memory, on generated crates.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::{heading, output};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

const CMDX_HEAD: &str = "
use bench_layers::{Job, in_cmdx::*};
use cmdx::prelude::*;
pub struct Base;
#[stack]
impl Base { LAYERS }";

const CMDX_TASK: &str = "
#[task]
pub struct TaskN(pub Job);
impl HasJob for TaskN { fn job(&mut self) -> &mut Job { &mut self.0 } }
#[task(extends = Base)]
impl TaskN {
    register!(middleware, Extra PLACE);
    async fn work(&mut self) -> Flow { self.0.enter(NUMBER); Ok(()) }
}
pub fn run_NUMBER(job: Job) -> Run {
    Box::pin(async move { TaskN(job).execute().await.is_ok() })
}";

const TOWER_HEAD: &str = "
use bench_layers::{End, Error, Job, Reply, in_tower::Layer};
use std::task::{Context, Poll};
use tower_service::Service;
fn base<S>(inner: S) -> TYPE { LAYERS }";

const TOWER_TASK: &str = "
pub struct TaskN;
impl Service<Job> for TaskN {
    type Response = (Job, End);
    type Error = Error;
    type Future = FutureN;
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> { Poll::Ready(Ok(())) }
    fn call(&mut self, job: Job) -> FutureN { FutureN(job) }
}
pub struct FutureN(Job);
impl Future for FutureN {
    type Output = Reply;
    fn poll(mut self: std::pin::Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Reply> {
        self.0.enter(NUMBER);
        Poll::Ready(Ok((self.0, End::Success)))
    }
}
pub fn run_NUMBER(job: Job) -> Run {
    Box::pin(async move {
        let mut service = base(Layer::<10, 0, _>(TaskN));
        std::future::poll_fn(|waker| service.poll_ready(waker)).await.is_ok() && service.call(job).await.is_ok()
    })
}";

const BUILT_INS_HEAD: &str = r#"
use bench_layers::Job;
use cmdx::{middleware::*, prelude::*};
pub struct Base;
#[stack]
impl Base {
    register!(middleware, Correlate);
    register!(middleware, Trace);
    register!(middleware, RateLimit);
    register!(middleware, Timeout::secs(5));
    register!(middleware, CircuitBreaker::new("gateway"));
}"#;

const BUILT_INS_TASK: &str = "
#[task]
pub struct TaskN(pub Job);
#[task(extends = Base)]
impl TaskN {
    async fn work(&mut self) -> Flow { self.0.enter(NUMBER); Ok(()) }
}
pub fn run_NUMBER(job: Job) -> Run {
    Box::pin(async move { TaskN(job).execute().await.is_ok() })
}";

const PEERS_HEAD: &str = r#"
use bench_layers::Job;
use tower::{Service, ServiceBuilder, ServiceExt};
use tracing::Instrument;
tokio::task_local!(static ID: uuid::Uuid);
static LIMITER: std::sync::LazyLock<governor::DefaultDirectRateLimiter> = std::sync::LazyLock::new(|| {
    governor::RateLimiter::direct(governor::Quota::per_hour(std::num::NonZero::<u32>::MAX))
});
async fn base<F>(work: impl FnMut(Job) -> F + Clone + Send + 'static, job: Job) -> bool
where F: Future<Output = std::io::Result<Job>> + Send + 'static {
    let breaker = tower_resilience_circuitbreaker::CircuitBreakerLayer::builder().build().unwrap();
    let limit = std::time::Duration::from_secs(5);
    let mut service = ServiceBuilder::new().timeout(limit).layer(breaker).service_fn(work);
    let run = async { LIMITER.check().is_ok() && service.ready().await.is_ok() && service.call(job).await.is_ok() };
    ID.scope(uuid::Uuid::now_v7(), run.instrument(tracing::info_span!("task"))).await
}"#;

const PEERS_TASK: &str = "
async fn work_NUMBER(mut job: Job) -> std::io::Result<Job> { job.enter(NUMBER); Ok(job) }
pub fn run_NUMBER(job: Job) -> Run { Box::pin(base(work_NUMBER, job)) }";

/// What the built-ins and their peers need.
const REAL_DEPENDENCIES: &str = "
cmdx.features = ['rate-limit', 'tokio', 'tracing']
governor = { version = '0.10', default-features = false, features = ['std'] }
tokio = { version = '1', features = ['rt'] }
tower = { version = '0.5', features = ['timeout', 'util'] }
tower-resilience-circuitbreaker = '0.14'
tracing = '0.1'
uuid = { version = '1', features = ['v7'] }";

fn source(head: &str, task: &str, count: usize) -> String {
    let numbered = |n: usize| {
        task.replace("TaskN", &format!("Task{n}"))
            .replace("FutureN", &format!("Future{n}"))
            .replace("NUMBER", &n.to_string())
    };
    let tasks: String = (0..count).map(numbered).collect();
    format!("pub type Run = std::pin::Pin<Box<dyn Future<Output = bool> + Send>>;{head}{tasks}")
}

/// Nine inherited layers, and a tenth that each task puts at `place`.
fn in_cmdx(count: usize, place: &str) -> String {
    let layers: String = (0..9)
        .map(|n| format!("register!(middleware, <Layer<{n}>>, name: \"{n}\");"))
        .collect();
    source(
        &CMDX_HEAD.replace("LAYERS", &layers),
        &CMDX_TASK.replace("PLACE", place),
        count,
    )
}

fn in_tower(count: usize) -> String {
    let ty = (0..9).rfold("S".to_owned(), |inner, n| format!("Layer<{n}, 0, {inner}>"));
    let layers = format!("{}inner{}", "Layer(".repeat(9), ")".repeat(9));
    source(
        &TOWER_HEAD.replace("TYPE", &ty).replace("LAYERS", &layers),
        TOWER_TASK,
        count,
    )
}

/// Seconds and peak MiB.
type Cost = (f64, f64);

fn cargo(project: &Path, arguments: &[&str]) -> Result<Cost> {
    let mut command = Command::new("time");
    command
        .args(["-f", "%e %M", "-o", "cost", "cargo"])
        .args(arguments)
        .current_dir(project);
    output(
        command
            .env("CARGO_INCREMENTAL", "0")
            .env("CARGO_TARGET_DIR", "target"),
    )?;
    let cost = fs::read_to_string(project.join("cost"))?;
    let (seconds, kibibytes) = cost
        .trim()
        .split_once(' ')
        .context("GNU time printed no cost")?;
    Ok((seconds.parse()?, kibibytes.parse::<f64>()? / 1024.0))
}

/// The best of three builds of each source, or one build if that takes minutes. They take turns, so that
/// noise falls on all alike.
fn costs(project: &Path, verb: &str, sources: &[&str]) -> Result<Vec<Cost>> {
    // The dependencies are built first, and not counted.
    fs::write(project.join("lib.rs"), "")?;
    cargo(project, &[verb])?;
    let mut best = vec![(f64::MAX, 0.0); sources.len()];
    for _ in 0..3 {
        for (source, best) in sources.iter().zip(&mut best) {
            if (120.0..f64::MAX).contains(&best.0) {
                continue;
            }
            fs::write(project.join("lib.rs"), source)?;
            let cost = cargo(project, &[verb])?;
            *best = if cost.0 < best.0 { cost } else { *best };
        }
    }
    Ok(best)
}

pub fn report() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let project = directory.path();
    let manifest = format!(
        "[package]\nname = 'generated'\nedition = '2024'\n[lib]\npath = 'lib.rs'\n[dependencies]\n\
         cmdx.path = '{ROOT}/cmdx'\nbench-layers.path = '{ROOT}/benches/layers'\ntower-service = '0.3'\n"
    );
    fs::write(project.join("Cargo.toml"), &manifest)?;
    fs::write(project.join("lib.rs"), "")?;
    fs::copy(format!("{ROOT}/Cargo.lock"), project.join("Cargo.lock"))?;
    cargo(project, &["fetch"])?;
    let (clean, _) = cargo(project, &["build", "--package", "cmdx"])?;
    println!("\nA clean debug build of cmdx with its default features: {clean:.1} s");
    fs::write(project.join("Cargo.toml"), manifest + REAL_DEPENDENCIES)?;
    fs::copy(format!("{ROOT}/Cargo.lock"), project.join("Cargo.lock"))?;

    let sources = [
        ("200 tower services", in_tower(200), None),
        ("200 tasks that append", in_cmdx(200, ""), Some(0)),
        ("200 tasks with `at:`", in_cmdx(200, ", at: 3"), Some(1)),
        (
            "200 tasks with `before:`",
            in_cmdx(200, ", before: [\"4\"]"),
            Some(1),
        ),
        (
            "200 tasks with `after:` and `before:`",
            in_cmdx(200, ", after: [\"2\"], before: [\"4\"]"),
            Some(1),
        ),
        ("2,000 tasks that append", in_cmdx(2000, ""), Some(1)),
        (
            "200 services under the five peers",
            source(PEERS_HEAD, PEERS_TASK, 200),
            None,
        ),
        (
            "200 tasks under the five built-ins",
            source(BUILT_INS_HEAD, BUILT_INS_TASK, 200),
            Some(6),
        ),
    ];
    for verb in ["check", "build"] {
        heading(&[
            &format!("`cargo {verb}`"),
            "Seconds",
            "Peak MiB",
            "Against",
            "Time",
            "Memory",
        ]);
        let costs = costs(
            project,
            verb,
            &sources.each_ref().map(|(_, source, _)| &**source),
        )?;
        for ((name, _, baseline), (seconds, memory)) in sources.iter().zip(&costs) {
            let ratios = baseline.map_or("| |".to_owned(), |index: usize| {
                format!(
                    "{} | {:.2} | {:.2}",
                    sources[index].0,
                    seconds / costs[index].0,
                    memory / costs[index].1
                )
            });
            println!("| {name} | {seconds:.2} | {memory:.0} | {ratios} |");
        }
    }
    Ok(())
}
