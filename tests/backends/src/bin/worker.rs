//! `worker DATABASE NAME`: a queue worker, whose jobs never end if its name is `doomed`.

use anyhow::Context;
use cmdx_backend_tests::{Hangs, open, serve};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let pool = open(arguments.next().context("no database")?.as_ref()).await?;
    let name = arguments.next().context("no name")?;
    let hangs = Hangs(name == "doomed");
    serve(name, pool, hangs).await
}
