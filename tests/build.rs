//! Turns the recorded cases into real `#[stack]` and `#[task]` code.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use serde_json::Value;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result {
    let source = env::var("CMDX_CASES").unwrap_or_else(|_| "data/cases.json".to_owned());
    println!("cargo::rerun-if-env-changed=CMDX_CASES");
    println!("cargo::rerun-if-changed={source}");
    let cases: Vec<Value> = serde_json::from_str(&fs::read_to_string(source)?)?;
    let mut code = String::new();
    for case in &cases {
        write_case(&mut code, case)?;
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("cases.rs"),
        code,
    )?)
}

fn write_case(code: &mut String, case: &Value) -> Result {
    let levels = case["levels"].as_array().ok_or("no levels")?;
    let (own, stacks) = levels.split_last().ok_or("no task")?;
    writeln!(code, "mod case_{} {{ use super::*;", case["id"])?;
    let mut parent = "cmdx::Bare".to_owned();
    for (depth, level) in stacks.iter().enumerate() {
        let (name, body) = (format!("Level{depth}"), statements(level)?);
        writeln!(
            code,
            "struct {name}; #[stack(extends = {parent})] impl {name} {{ {body} }}"
        )?;
        parent = name;
    }
    let (errors, then, own) = (&case["errors"], &case["then"], statements(own)?);
    let (id, expected) = (&case["id"], case["expect"].to_string());
    for (test, name, keyword, run) in [
        ("in_sync", "Blocking", "", "std::convert::identity"),
        ("in_async", "Awaiting", "async", "pollster::block_on"),
    ] {
        let pause = if keyword.is_empty() {
            ""
        } else {
            "yield_once().await;"
        };
        let rollback = match &case["rollback"] {
            none if none == "none" => String::new(),
            how => {
                format!("{keyword} fn rollback(&mut self) -> Flow {{ {pause} rollback({how}) }}")
            }
        };
        writeln!(
            code,
            "#[task] struct {name}(u32);
             #[task(extends = {parent})] impl {name} {{
                 {own}
                 {keyword} fn work(&mut self) -> Flow {{ {pause} work(&mut self.0, {then}) }}
                 {rollback}
             }}
             #[test] fn {test}() {{ check({run}({name}({errors}).execute()), {id}, {expected:?}) }}"
        )?;
    }
    Ok(writeln!(code, "}}")?)
}

fn statements(level: &Value) -> Result<String> {
    let mut code = String::new();
    for statement in level.as_array().ok_or("a level is a list")? {
        let text = |key: &str| statement[key].as_str();
        write!(
            code,
            "{}!({}",
            text("op").ok_or("no op")?,
            text("kind").ok_or("no kind")?
        )?;
        if let Some(what) = text("what") {
            write!(code, ", {what}")?;
        }
        for (key, value) in statement.as_object().ok_or("a statement is an object")? {
            match &**key {
                "at" => write!(code, ", at: {value}")?,
                "limit" => write!(code, ", limit: {value}, delay: std::time::Duration::ZERO")?,
                "if" | "unless" => write!(code, ", {key}: gate({key:?}, {value})")?,
                _ => {}
            }
        }
        code.push_str(");\n");
    }
    Ok(code)
}
