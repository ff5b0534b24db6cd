//! A catalog's command line.

#![allow(dead_code)]

use std::collections::BTreeMap;

use cmdx::Catalog;
use cmdx::prelude::*;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Plan {
    /// Costs nothing.
    Free,
    ProYearly,
}

#[derive(Deserialize, JsonSchema)]
struct Address {
    /// Two letters.
    country: String,
    is_business: bool,
    next: Option<Box<Address>>,
}

fn yes() -> bool {
    true
}

/// Opens an account.
///
/// It sends a mail too.
#[task]
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SignUp {
    /// The postal code.
    #[input(present, max_len = 10)]
    zip: String,
    /// Years.
    #[input(min = 18, max = 120)]
    age: Option<i32>,
    rate: Option<f64>,
    #[input(secret, min_len = 12)]
    password: Option<String>,
    #[input(secret)]
    #[serde(default)]
    pin: u32,
    plan: Option<Plan>,
    tags: Vec<String>,
    admin: bool,
    #[serde(default = "yes")]
    mail: bool,
    billing_address: Option<Address>,
    limits: Option<BTreeMap<String, u8>>,
    json: Option<String>,
    #[output]
    id: Option<u64>,
}

#[task]
impl SignUp {
    fn work(&mut self) {
        self.id = Some(1);
    }
}

#[task]
#[derive(Deserialize, JsonSchema)]
struct Sweep;

#[task]
impl Sweep {
    fn work(&mut self) {}
}

#[task]
#[derive(Deserialize, JsonSchema)]
struct Show(u32);

#[task]
impl Show {
    fn work(&mut self) {}
}

/// The input, which is known to fit its task, or the message.
fn input(line: &str) -> Result<Value, String> {
    let catalog = Catalog::new()
        .add::<SignUp>("sign-up")
        .add::<Sweep>("sweep")
        .add::<Show>("show");
    catalog.command("admin").debug_assert();
    let matches = catalog
        .command("admin")
        .try_get_matches_from(format!("admin {line}").split(' '));
    let (name, input) = matches
        .and_then(|matches| catalog.input(&matches))
        .map_err(|error| error.to_string())?;
    let answer = catalog.run(name, input.clone(), RunContext::new()).unwrap();
    answer
        .report()
        .reason()
        .map_or(Ok(input), |reason| Err(reason.to_owned()))
}

#[test]
fn the_schema_gives_each_flag_its_type() {
    assert_eq!(
        input("sign-up --zip 01234").unwrap(),
        json!({ "zip": "01234", "tags": [], "admin": false })
    );
    let line = "sign-up --zip=true --age 020 --rate -1.5 --plan pro_yearly --tags a,b --tags 2 --admin --mail=false \
                --billing-address.country NZ --limits {\"a\":1} --input.json x --password -starts-with-a-hyphen";
    let expected = json!({
        "zip": "true", "age": 20, "rate": -1.5, "plan": "pro_yearly", "tags": ["a,b", "2"], "admin": true, "mail": false,
        "billingAddress": { "country": "NZ", "is_business": false }, "limits": { "a": 1 }, "json": "x",
        "password": "-starts-with-a-hyphen",
    });
    assert_eq!(input(line).unwrap(), expected);
    assert_eq!(
        (input("sweep").unwrap(), input("show --value 3").unwrap()),
        (json!({}), json!(3))
    );
}

#[test]
fn json_takes_the_whole_input() {
    let whole = json!({ "zip": "1", "tags": [], "admin": true });
    assert_eq!(
        input(&format!("sign-up --json \u{feff}{whole}")).unwrap(),
        whole
    );
}

#[test]
fn a_wrong_flag_or_value_is_named_and_no_secret_is_repeated() {
    for (line, message) in [
        ("", "--zip <TEXT>"),
        (
            " --zip 1 --pasword hunter2",
            "a similar argument exists: '--password'",
        ),
        (
            " --zip 1 --pasword=hunter2",
            "unexpected argument '--pasword'",
        ),
        (
            " --zip 1 --pin hunter2",
            "the value of '--pin' must be an integer",
        ),
        (" --zip 1 --pin -2222", "pin must be an integer from 0 to"),
        (" --zip 1 --password hunter2", "password must"),
        (
            " --zip 1 --password my hunter2",
            "a value has no flag before it",
        ),
        (
            " --zip 1 --password hunter2 --password hunter2",
            "'--password <TEXT>' cannot be used multiple times",
        ),
        (
            " --zip 1 --plan hunter2",
            "the value of '--plan' must be one of pro_yearly, free",
        ),
        (
            " --zip 1 --rate NaN",
            "the value of '--rate' must be a number",
        ),
        (" --zip 1 --age 17", "age must be at least 18"),
        (" --zip 1 --id 1", "unexpected argument '--id'"),
        (
            " --zip 1 --billing-address.is-business",
            "country must be present",
        ),
        (
            " --json {\"password\":hunter2}",
            "the value of '--json' must be JSON",
        ),
        (" --json {} --zip 1", "cannot be used with"),
    ] {
        let error = input(&format!("sign-up{line}")).unwrap_err();
        assert!(
            error.contains(message) && !error.contains("hunter2") && !error.contains("2222"),
            "{line}: {error}"
        );
    }
}

#[test]
fn the_help_has_the_docs_types_and_limits() {
    let words = |line| Vec::from_iter(input(line).unwrap_err().split_whitespace()).join(" ");
    assert!(words("--help").contains("sign-up Opens an account. sweep"));
    let help = words("sign-up --help");
    for part in [
        "Opens an account. It sends a mail too.",
        "--zip <TEXT> The postal code. [max length: 10] [not blank]",
        "--age <INTEGER> Years. [min: 18] [max: 120]",
        "--admin --age",
        "--mail[=<true|false>] [default: true]",
        "--plan <CHOICE> [possible values: pro_yearly, free]",
        "--tags <TEXT> [may be repeated]",
        "--billing-address.country <TEXT> Two letters.",
        "--billing-address.next <JSON|TEXT>",
        "--pin <INTEGER> [min: 0] --plan",
    ] {
        assert!(help.contains(part), "{part}: {help}");
    }
}
