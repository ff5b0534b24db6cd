//! A shop for the kill tests. It takes orders and runs a worker until it is killed.
//!
//! Its role is `durable`, `in-memory` for plain `on_undo`, `saga`, `worker` for one that takes no orders, or `key:KEY` to
//! run one key and say how that ended.

mod order;
mod saga;

use cmdx::prelude::*;
use order::{Order, Setup};
use saga::{Checkout, Keyed, Release};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let setup = Setup::from_arguments()?;
    setup.set_up_keys().await?;
    if let Some(key) = setup.role.strip_prefix("key:") {
        let end = Keyed(key.into()).execute_in(setup.context()).await;
        println!(
            "{:?}",
            end.and_then(Outcome::into_value)
                .map_err(|error| error.to_string())
        );
        return Ok(());
    }
    let jobs = setup.jobs().await?.undo::<Release>("release");
    let (own, engine) = (setup.clone(), jobs.engine());
    let context = move || own.context().with(engine.clone());
    match &*setup.role {
        "worker" => {}
        "saga" => setup.open(context.clone(), Checkout::new),
        _ => setup.open(context.clone(), Order::new),
    }
    println!("ready");
    jobs.run(context).await;
    Ok(())
}
