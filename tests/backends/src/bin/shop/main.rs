//! A shop for the kill tests. It takes orders and runs a worker until it is killed.
//!
//! Its role is `durable`, `in-memory` for plain `on_undo`, `saga`, `worker` for one that takes no orders, or `key:KEY` to
//! run one key and say how that ended. After that comes `river` for a shop on River, or `moving` for one that also
//! drains the embedded queue.

mod order;
mod saga;

use std::time::Duration;

use cmdx::prelude::*;
use order::{Mail, Order, Pool, Refund, Setup, UNDO_DELAY};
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
    let engine = std::env::args().nth(6).unwrap_or_default();
    let river = match (&*engine, &setup.pool) {
        ("river" | "moving", Pool::Postgres(pool)) => {
            let river = cmdx_river::Jobs::open(pool)
                .await?
                .job::<Mail>("mail")
                .undo::<Refund>("refund");
            let river = river
                .undo::<Release>("release")
                .undo_delay(UNDO_DELAY)
                .time_limit(Duration::from_secs(1));
            Some(cmdx_backend_tests::river::hurried(river))
        }
        _ => None,
    };
    let embedded = match &*engine {
        "river" => None,
        _ => Some(setup.jobs().await?.undo::<Release>("release")),
    };
    let (own, own_river, own_embedded) = (setup.clone(), river.clone(), embedded.clone());
    let context = move || {
        let mut cx = own.context();
        own_river
            .iter()
            .for_each(|river| _ = cx.insert(river.engine()));
        own_embedded
            .iter()
            .for_each(|jobs| _ = cx.insert(jobs.clone()));
        cx
    };
    match &*setup.role {
        "worker" => {}
        "saga" => setup.open(context.clone(), Checkout::new),
        _ => setup.open(context.clone(), Order::new),
    }
    println!("ready");
    river.map(|river| tokio::spawn(river.run(context.clone())));
    embedded.map(|jobs| tokio::spawn(jobs.run(context)));
    std::future::pending().await
}
