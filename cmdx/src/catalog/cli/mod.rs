//! A catalog as a command line.

mod flags;
mod parser;
mod shape;

use std::io;

use clap::error::ErrorKind;
use clap::{Arg, ArgMatches, Command};
use serde_json::Value;

use super::{Catalog, Entry};
use flags::{Field, JSON};
use parser::Parser;

impl Catalog {
    /// A command with a subcommand for each task, to which you can add your own. Needs the `clap` feature.
    ///
    /// | The input | Its flag |
    /// |---|---|
    /// | Text or a number | `--user 7`. The schema gives the type, so `01234` stays text for a `String` |
    /// | `bool` | `--notify`; also `--notify=false` if it is optional or true by default |
    /// | A list | `--tag a --tag b` |
    /// | An enum of names | `--level warning`, with the choices in the help |
    /// | A struct's field | `--billing-address.country NZ` |
    /// | A map, a tuple, or a struct in a list | Its JSON |
    /// | A field named `json` or `help` | `--input.json`, `--input.help` |
    /// | The whole of a tuple struct | `--value` |
    ///
    /// `--json` takes the whole input in place of the flags, or `-` for standard input. No message repeats a value.
    ///
    /// ```
    /// use cmdx::{Catalog, prelude::*};
    ///
    /// /// Bans a user.
    /// #[task]
    /// #[derive(serde::Deserialize, schemars::JsonSchema)]
    /// struct Ban { user: u64 }
    ///
    /// #[task]
    /// impl Ban {
    ///     fn work(&mut self) -> Flow<u64> { Ok(self.user) }
    /// }
    ///
    /// let catalog = Catalog::new().add::<Ban>("ban");
    /// let matches = catalog.command("admin").get_matches_from(["admin", "ban", "--user", "7"]);
    /// let (name, input) = catalog.input(&matches)?;
    /// assert_eq!(catalog.run(name, input, RunContext::new())?.value(), 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn command(&self, name: impl Into<String>) -> Command {
        Command::new(name.into())
            .subcommand_required(true)
            .arg_required_else_help(true)
            .disable_help_subcommand(self.iter().any(|entry| entry.name() == "help"))
            .subcommands(self.iter().map(subcommand))
    }

    /// The name and the input of the task that the matches of [`command`](Self::command) call for.
    ///
    /// # Errors
    /// If the subcommand is no task, or `--json` cannot be read. The error's `exit()` prints it as clap does.
    pub fn input(&self, matches: &ArgMatches) -> Result<(&str, Value), clap::Error> {
        let refuse = |kind, message: String| clap::Error::raw(kind, message + "\n");
        let (name, matches) = matches.subcommand().unwrap_or(("", matches));
        let entry = self
            .get(name)
            .map_err(|error| refuse(ErrorKind::InvalidSubcommand, error.to_string()))?;
        let input = match matches.get_one::<String>(JSON) {
            Some(text) => whole(text).map_err(|why| {
                refuse(
                    ErrorKind::ValueValidation,
                    format!("the value of '--{JSON}' {why}"),
                )
            })?,
            None => {
                let all = Field::of(entry.schema().as_value());
                all.given(matches)
                    .or_else(|| all.implied())
                    .unwrap_or_default()
            }
        };
        Ok((entry.name(), input))
    }
}

fn whole(text: &str) -> Result<Value, String> {
    if text != "-" {
        return Parser::Json.read(text);
    }
    let text = io::read_to_string(io::stdin());
    Parser::Json
        .read(&text.map_err(|error| format!("cannot be read from standard input: {error}"))?)
}

fn subcommand(entry: &Entry) -> Command {
    let json = Arg::new(JSON)
        .long(JSON)
        .value_name("JSON")
        .help("The whole input in place of the flags, or - to read it from standard input");
    // This takes what would otherwise be repeated as an unexpected argument, and may be part of a secret.
    let stray = Arg::new(" stray")
        .num_args(1..)
        .hide(true)
        .value_parser(Parser::Stray);
    Command::new(entry.name().to_owned())
        .about(entry.summary().to_owned())
        .long_about(entry.description().to_owned())
        .args(Field::of(entry.schema().as_value()).args(true))
        .args([json, stray])
}
