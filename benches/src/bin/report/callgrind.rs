//! Counts of instructions and allocations, which do not depend on noise.

use std::process::Command;

use anyhow::{Context, Result};
use cmdx_benches::RUNS;

use crate::{Figures, output, sibling};

/// The cost of many runs less that of fewer, for one run, less the harness's own.
pub fn instructions() -> Result<Figures> {
    let directory = tempfile::tempdir()?;
    let mut valgrind = Command::new("valgrind");
    valgrind.args([
        "--tool=callgrind",
        "--callgrind-out-file=out",
        "--dump-after=under_callgrind::checkpoint",
    ]);
    output(
        valgrind
            .arg(sibling("under_callgrind")?)
            .current_dir(&directory),
    )?;
    let total = |dump: usize| -> Result<f64> {
        let text = std::fs::read_to_string(directory.path().join(format!("out.{dump}")))?;
        Ok(text
            .lines()
            .find_map(|line| line.strip_prefix("totals: "))
            .context("a dump has no total")?
            .parse()?)
    };
    let per_run = |index: usize| {
        anyhow::Ok(
            ((total(3 * index + 3)? - total(3 * index + 2)?) / (RUNS[2] - RUNS[1]) as f64).round(),
        )
    };
    let (harness, small) = (per_run(0)?, cmdx_benches::cases().len());
    let cases = cmdx_benches::batches().into_iter().enumerate();
    cases
        .map(|(index, (name, _))| {
            Ok((
                name,
                per_run(index)? - if index < small { harness } else { 0.0 },
            ))
        })
        .collect()
}

/// The allocations of one run.
pub fn allocations() -> Result<Figures> {
    let text = output(&mut Command::new(sibling("allocations")?))?;
    let pairs = text.lines().filter_map(|line| line.split_once(' '));
    pairs
        .map(|(name, count)| Ok((name.to_owned(), count.parse()?)))
        .collect()
}
