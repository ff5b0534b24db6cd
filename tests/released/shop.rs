//! The shop of the kill tests, on the last release. `.ci/released` builds it.
//!
//! Its role is `durable`, `worker`, `no-worker` for one that only takes orders, or `key:KEY` to run one key and say how
//! that ended.

#[path = "../backends/src/bin/shop/order.rs"]
mod order;

use cmdx::middleware::{Idempotent, Transaction};
use cmdx::prelude::*;
use order::{Order, Setup};

/// An order that only stores its key.
#[task]
struct Keyed(String);

#[task]
impl Keyed {
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| Idempotent::key(&task.0).scope("keyed"));

    async fn work(&mut self) -> Flow<String> {
        Ok("by a transaction".into())
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let setup = Setup::from_arguments()?;
    if let Some(key) = setup.role.strip_prefix("key:") {
        setup.set_up_keys().await?;
        let end = Keyed(key.into()).execute_in(setup.context()).await;
        println!(
            "{:?}",
            end.and_then(Outcome::into_value)
                .map_err(|error| error.to_string())
        );
        return Ok(());
    }
    let jobs = setup.jobs().await?;
    let (own, own_jobs) = (setup.clone(), jobs.clone());
    let context = move || own.context().with(own_jobs.clone());
    if setup.role != "worker" {
        setup.open(context.clone(), Order::new);
    }
    println!("ready");
    match &*setup.role {
        "no-worker" => std::future::pending().await,
        _ => jobs.run(context).await,
    }
    Ok(())
}
