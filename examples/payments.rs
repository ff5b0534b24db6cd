//! Runs each charge request in a JSON-lines file through the full stack, on SQLite.

use std::borrow::Cow;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use cmdx::prelude::*;
use cmdx_examples::{charge::ChargeCard, services::Services};

/// Charges cards through a simulated gateway. Exits with 1 if a line is malformed.
#[derive(Parser)]
struct Arguments {
    /// One request on each line, such as {"customer_id": 42, "amount_cents": 5000}. It may also
    /// have an "order_id", a "coupon" and a "card": good, declined, risky, flaky or down.
    /// [default: the bundled requests]
    file: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    let input = match Arguments::parse().file {
        Some(path) => {
            std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?
        }
        None => include_bytes!("data/charges.jsonl").into(),
    };
    let services = Services::start().await?;
    println!("{}\n", ChargeCard::explain());

    let mut exit = ExitCode::SUCCESS;
    for (number, line) in (1..).zip(lines(&without_bom(&input))) {
        if line.trim_ascii().is_empty() {
            continue;
        }
        match serde_json::from_slice(line) {
            Ok(task) => println!("line {number}: {}", charge(task, &services).await),
            Err(error) => {
                let problem = match str::from_utf8(line) {
                    Ok(_) => error.to_string().replace("at line 1 column", "at column"),
                    Err(_) => "it is not UTF-8; save the file in that encoding".to_owned(),
                };
                eprintln!("line {number} is malformed: {problem}");
                exit = ExitCode::FAILURE;
            }
        }
    }

    let query = sqlx::query_as("SELECT count(*), coalesce(sum(amount_cents), 0) FROM charges");
    let (count, cents): (i64, i64) = query.fetch_one(&services.pool).await?;
    println!(
        "\n{count} recorded, for {cents} cents; refunded: {:?}",
        services.gateway.refunds()
    );
    Ok(exit)
}

async fn charge(task: ChargeCard, services: &Services) -> String {
    match task.execute_in(services.context()).await {
        Ok(outcome) => match outcome.value() {
            Some(id) if outcome.metadata().contains_key("replayed") => {
                format!("{outcome}, as {id} before")
            }
            Some(id) => format!("{outcome}, as {id}"),
            None => outcome.to_string(),
        },
        Err(error) => format!("error: {error}"),
    }
}

/// UTF-8, from a file that may start with the byte order mark of UTF-8 or UTF-16.
fn without_bom(input: &[u8]) -> Cow<'_, [u8]> {
    match encoding_rs::Encoding::for_bom(input) {
        Some((encoding, bom)) if encoding == encoding_rs::UTF_8 => input[bom..].into(),
        Some((encoding, _)) => encoding.decode(input).0.into_owned().into_bytes().into(),
        None => input.into(),
    }
}

/// Splits at LF, CRLF or CR. It works on bytes, so that bad UTF-8 spoils only its own line.
fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = input
        .split(|&byte| byte == b'\n')
        .map(|line| line.trim_ascii_end());
    lines.flat_map(|line| line.split(|&byte| byte == b'\r'))
}
