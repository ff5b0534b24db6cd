//! A shop for the kill tests. It takes orders and runs a worker until it is killed.
//!
//! Its role is `durable`, `in-memory` for plain `on_undo`, or `worker` for one that takes no orders.

mod order;

use order::{Order, Setup};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let setup = Setup::from_arguments()?;
    let jobs = setup.jobs().await?;
    let (own, engine) = (setup.clone(), jobs.engine());
    let context = move || own.context().with(engine.clone());
    if setup.role != "worker" {
        setup.open(context.clone(), Order::new);
    }
    println!("ready");
    jobs.run(context).await;
    Ok(())
}
