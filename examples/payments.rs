//! Runs each charge request in a file through the full stack, on SQLite.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use cmdx::prelude::*;
use cmdx_examples::{charge::ChargeCard, services::Services};
use serde_json::value::RawValue;

/// Charges cards through a simulated gateway. Exits with 1 if a request is malformed.
#[derive(Parser)]
struct Arguments {
    /// JSON lines or a JSON array, of requests such as {"customer_id": 42, "amount_cents": 5000}. One
    /// may also have an "order_id", a "coupon", "items" and a "card": good, declined, risky, flaky or down.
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
    let (text, ..) = encoding_rs::UTF_8.decode(&input);
    let text = String::from_iter(normalize_line_endings::normalized(text.chars()));
    let services = Services::start().await?;
    println!("{}\n", ChargeCard::explain());

    let mut exit = ExitCode::SUCCESS;
    for (place, request) in requests(&text)? {
        match read(request) {
            Ok(task) => println!("{place}: {}", charge(task, &services).await),
            Err(why) => {
                eprintln!("{place} is malformed: {why}");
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

/// The text of each request, with its place: a line of the file, or an item of its array.
fn requests(text: &str) -> anyhow::Result<Vec<(String, &str)>> {
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let lines = Vec::from_iter(lines.map(|(number, line)| (format!("line {number}"), line)));
    let is_json = |(_, line): &(_, &str)| serde_json::from_str::<&RawValue>(line).is_ok();
    match serde_json::from_str::<Vec<&RawValue>>(text) {
        Ok(items) => Ok((1..)
            .zip(items)
            .map(|(number, item)| (format!("item {number}"), item.get()))
            .collect()),
        Err(error) if text.trim().starts_with('[') && !lines.first().is_some_and(is_json) => {
            anyhow::bail!("the array is malformed, so nothing was charged: {error}")
        }
        Err(_) => Ok(lines),
    }
}

fn read(text: &str) -> Result<ChargeCard, String> {
    // Two orders whose ids had different bad bytes would otherwise count as one.
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("it is not UTF-8; save the file in that encoding".into());
    }
    let why = |error: String| error.replace("at line 1 column", "at column");
    let json: &RawValue =
        serde_json::from_str(text).map_err(|error| why(format!("it is not JSON: {error}")))?;
    if !json.get().starts_with('{') {
        return Err("a request must be a JSON object".into());
    }
    let parser = &mut serde_json::Deserializer::from_str(text);
    serde_path_to_error::deserialize(parser).map_err(|error| why(error.to_string()))
}
