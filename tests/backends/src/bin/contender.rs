//! `contender URL SCOPE`: after a line on stdin, tries 300 runs against a limit of 250 in Redis,
//! and prints how many were admitted.

use std::time::Duration;

use anyhow::Context;
use cmdx::middleware::{RateLimit, RedisStore};
use cmdx::prelude::*;
use tokio::task::JoinSet;

#[task]
struct Call(String);

#[task]
impl Call {
    register!(middleware, RateLimit, with: |task| {
        RateLimit::new(250, Duration::from_secs(600)).scope(&task.0).redis_from_context()
    });

    async fn work(&mut self) {}
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let store =
        RedisStore::open(&arguments.next().context("no URL")?)?.timeout(Duration::from_secs(30));
    let scope = arguments.next().context("no scope")?;
    std::io::stdin().read_line(&mut String::new())?;
    let run = |_| Call(scope.clone()).execute_in(RunContext::new().with(store.clone()));
    let mut admitted = 0;
    for outcome in (0..300).map(run).collect::<JoinSet<_>>().join_all().await {
        admitted += u32::from(outcome?.is_success());
    }
    println!("{admitted}");
    Ok(())
}
