//! Measures, and prints the ratios as Markdown. `benches/run` builds and starts it.

mod callgrind;
mod compile;
mod counts;
mod limits;
mod time;

use std::collections::HashMap;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use cmdx_benches::DEPTHS;

/// One figure for each case, by name.
type Figures = HashMap<String, f64>;

fn main() -> Result<()> {
    match std::env::args().nth(1).as_deref() {
        None => counts::report()
            .and(time::report())
            .and(inputs())
            .and(compile::report()),
        Some("counts") => counts::report(),
        Some("time") => time::report(),
        Some("inputs") => inputs(),
        Some("compile") => compile::report(),
        Some(other) => {
            bail!(
                "unknown part `{other}`; expected `counts`, `time`, `inputs`, `checkout`, `jobs` or `compile`"
            )
        }
    }
}

fn inputs() -> Result<()> {
    print!("{}", output(&mut Command::new(sibling("inputs")?))?);
    Ok(())
}

/// Another binary of this package.
fn sibling(name: &str) -> Result<std::path::PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

/// What a command printed, if it succeeded.
fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    ensure!(
        output.status.success(),
        "{command:?} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}

fn heading(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

/// Each contender at each depth, with its ratio to the same by hand.
fn compare(unit: &str, figures: &Figures, decimals: usize) {
    heading(&[unit, "0 layers", "1", "5", "10", "30", "10, two gated"]);
    let sync = ["halves", "cmdx", "hand"];
    let all = [&sync[..], &["tower", "boxed"]].concat();
    for (mode, contenders) in [("sync", &sync[..]), ("ready", &all), ("yield", &all)] {
        for who in contenders {
            let cells = DEPTHS.map(|depth| {
                let [own, hand] =
                    [who, "hand"].map(|who| figures[&format!("{who}/{mode}/{depth}")]);
                match hand > 0.0 {
                    true => format!("{own:.decimals$} ({:.2}×)", own / hand),
                    false => format!("{own:.decimals$}"),
                }
            });
            println!("| {mode}, {who} | {} |", cells.join(" | "));
        }
    }
}
