//! Runs each charge request in a file through the full stack, on SQLite.

use std::borrow::Cow;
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
    let services = Services::start().await?;
    println!("{}\n", ChargeCard::explain());

    let mut exit = ExitCode::SUCCESS;
    for (place, request) in requests(&without_bom(&input))? {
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
fn requests(input: &[u8]) -> anyhow::Result<Vec<(String, &[u8])>> {
    let lines = (1..)
        .zip(lines(input))
        .filter(|(_, line)| !line.trim_ascii().is_empty());
    let lines = Vec::from_iter(lines.map(|(number, line)| (format!("line {number}"), line)));
    let is_json = |(_, line): &(_, &[u8])| serde_json::from_slice::<&RawValue>(line).is_ok();
    match serde_json::from_slice::<Vec<&RawValue>>(input) {
        Ok(items) => Ok((1..)
            .zip(items)
            .map(|(number, item)| (format!("item {number}"), item.get().as_bytes()))
            .collect()),
        Err(error)
            if input.trim_ascii().starts_with(b"[") && !lines.first().is_some_and(is_json) =>
        {
            anyhow::bail!("the array is malformed, so nothing was charged: {error}")
        }
        Err(_) => Ok(lines),
    }
}

fn read(request: &[u8]) -> Result<ChargeCard, String> {
    let text =
        str::from_utf8(request).or(Err("it is not UTF-8; save the file in that encoding"))?;
    let why = |error: String| error.replace("at line 1 column", "at column");
    let json: &RawValue =
        serde_json::from_str(text).map_err(|error| why(format!("it is not JSON: {error}")))?;
    if !json.get().starts_with('{') {
        return Err("a request must be a JSON object".into());
    }
    let parser = &mut serde_json::Deserializer::from_str(text);
    serde_path_to_error::deserialize(parser).map_err(|error| why(error.to_string()))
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
