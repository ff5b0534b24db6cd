//! Wall time, on one core and on all.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use cmdx_benches::Case;

use crate::{Figures, compare, heading, output, sibling};

pub fn report() -> Result<()> {
    // A shared machine has slow spells, so short rounds take turns and each case keeps its best.
    let mut medians = Figures::new();
    for _ in 0..40 {
        let table =
            output(Command::new(sibling("wall_time")?).args(["--bench", "--color", "never"]))?;
        for (name, time) in table.lines().filter_map(median) {
            let best = medians.entry(name).or_insert(time);
            *best = best.min(time);
        }
    }
    compare("Nanoseconds", &medians, 1);

    let cores = std::thread::available_parallelism()?.get();
    heading(&["Case", &format!("Throughput on {cores} cores / on one")]);
    for name in [
        "hand/sync/10",
        "cmdx/sync/10",
        "cmdx/ready/10",
        "breaker/named",
        "breaker/default",
    ] {
        let case = cmdx_benches::cases()
            .into_iter()
            .find(|case| case.name == name)
            .context("no such case")?;
        let best = |threads| {
            (0..9)
                .map(|_| throughput(&case, threads))
                .fold(0.0, f64::max)
        };
        println!("| {name} | {:.2} |", best(cores) / best(1));
    }
    Ok(())
}

/// Reads a row of divan's table: a name, then the fastest, slowest and median times.
fn median(row: &str) -> Option<(String, f64)> {
    let (_, row) = row.split_once("─ ")?;
    let (value, unit) = row.split('│').nth(2)?.trim().split_once(' ')?;
    let scale = [("ps", 1e-3), ("ns", 1.0), ("µs", 1e3)]
        .iter()
        .find(|(name, _)| *name == unit)?
        .1;
    Some((
        row.split_whitespace().next()?.to_owned(),
        value.parse::<f64>().ok()? * scale,
    ))
}

fn throughput(case: &Case, threads: usize) -> f64 {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| (0..3_000_000).for_each(|_| case.once()));
        }
    });
    threads as f64 / started.elapsed().as_secs_f64()
}
