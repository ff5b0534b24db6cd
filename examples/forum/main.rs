//! A forum's services, on rusqlite with no async runtime, and their admin command line.
//!
//! ```sh
//! cargo run --example forum
//! cargo run --example forum -- --help
//! cargo run --example forum -- --as ada post --room general --text 'hello, @grace'
//! ```

mod services;
mod stack;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Command, FromArgMatches, arg};
use cmdx::middleware::{Flags, MemoryFlags, SharedConnection};
use cmdx::{Catalog, RunContext};
use rusqlite::Connection;
use serde_json::json;

use services::{Ban, CreatePost};
use stack::Actor;

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS users (name TEXT PRIMARY KEY, role TEXT);
    CREATE TABLE IF NOT EXISTS posts (id INTEGER PRIMARY KEY AUTOINCREMENT, room TEXT, author TEXT, text TEXT);
    CREATE TABLE IF NOT EXISTS notifications (user TEXT, post INTEGER);
    CREATE TABLE IF NOT EXISTS audit (actor TEXT, task TEXT, inputs TEXT, result TEXT);
    INSERT OR IGNORE INTO users VALUES ('system', 'system'), ('root', 'admin'), ('ada', 'member'), ('grace', 'member');";

/// Runs a forum's services.
#[derive(Args)]
struct Options {
    /// The database file. Without one, nothing is kept
    #[arg(long, value_name = "FILE")]
    database: Option<PathBuf>,
    /// The user to act as
    #[arg(long = "as", value_name = "USER", default_value = "root")]
    actor: String,
    /// Turns the feature flag `mentions` off
    #[arg(long)]
    no_mentions: bool,
}

fn open(file: Option<&PathBuf>) -> rusqlite::Result<SharedConnection> {
    let connection = file.map_or_else(Connection::open_in_memory, Connection::open)?;
    connection.execute_batch(SCHEMA)?;
    Ok(SharedConnection::new(connection))
}

fn context(database: &SharedConnection, actor: &str, has_mentions: bool) -> RunContext {
    let flags = MemoryFlags::new();
    if has_mentions {
        flags.enable("mentions");
    }
    RunContext::new()
        .with(database.clone())
        .with(Actor(actor.into()))
        .with(Flags::new(flags))
}

fn audit_log(database: &SharedConnection) -> rusqlite::Result<Vec<String>> {
    database.with(|connection| {
        let mut query = connection
            .prepare("SELECT format('%s: %s %s -> %s', actor, task, inputs, result) FROM audit")?;
        query.query_map([], |row| row.get(0))?.collect()
    })
}

fn demonstrate(catalog: &Catalog) -> anyhow::Result<()> {
    let database = open(None)?;
    let post = json!({ "room": "general", "text": "hello, @grace" });
    let ban =
        json!({ "user": "ada", "offence": "spam", "announce_in": ["general"], "purge": true });
    for (title, actor, has_mentions, name, input) in [
        ("A post", "ada", true, "post", &post),
        ("With mentions off", "ada", false, "post", &post),
        ("A member bans", "grace", true, "ban", &ban),
        ("An admin bans", "root", true, "ban", &ban),
        ("The banned user posts", "ada", true, "post", &post),
    ] {
        let answer = catalog.run(name, input.clone(), context(&database, actor, has_mentions))?;
        println!("# {title}\n{:#}\n", answer.report());
    }
    println!("# The audit log\n{}", audit_log(&database)?.join("\n"));
    Ok(())
}

fn main() -> anyhow::Result<ExitCode> {
    let catalog = Catalog::new().add::<CreatePost>("post").add::<Ban>("ban");
    if std::env::args_os().len() == 1 {
        return demonstrate(&catalog).map(|()| ExitCode::SUCCESS);
    }
    let matches = Options::augment_args(catalog.command("forum"))
        .subcommand(Command::new("list").about("Lists the tasks"))
        .subcommand(
            Command::new("explain")
                .about("Shows a task's layers")
                .arg(arg!(<TASK>)),
        )
        .get_matches();
    match matches.subcommand() {
        Some(("list", _)) => catalog
            .iter()
            .for_each(|task| println!("{:6}{}", task.name(), task.summary())),
        Some(("explain", matches)) => {
            let name = matches.get_one::<String>("TASK").map_or("", String::as_str);
            println!("{}", catalog.get(name)?.explain());
        }
        _ => {
            let (name, input) = catalog.input(&matches).unwrap_or_else(|error| error.exit());
            let options = Options::from_arg_matches(&matches)?;
            let cx = context(
                &open(options.database.as_ref())?,
                &options.actor,
                !options.no_mentions,
            );
            catalog.check(&cx)?;
            let answer = catalog.run(name, input, cx)?;
            println!("{}", serde_json::to_string_pretty(&answer)?);
            if answer.report().is_failed() {
                return Ok(ExitCode::FAILURE);
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
