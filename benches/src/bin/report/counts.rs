//! Instructions, allocations and sizes, which do not depend on noise.

use anyhow::{Result, ensure};

use crate::callgrind::{allocations, instructions};
use crate::{compare, heading};

/// A case, its baseline, and the target for the ratio of their instructions.
const TARGETS: &[(&str, &str, f64)] = &[
    ("cmdx/sync/10", "hand/sync/10", 1.05),
    ("cmdx/sync/gated", "hand/sync/gated", 1.05),
    ("sync/pass-through", "sync/plain", 1.0),
    ("sync/no-callback", "sync/plain", 1.0),
    ("sync/false-gate", "sync/plain", 1.0),
    ("sync/deregistered", "sync/plain", 1.0),
    ("sync/at", "sync/appended", 1.0),
    ("sync/before", "sync/appended", 1.0),
    ("sync/skip", "sync/success", 3.0),
    ("sync/fail", "sync/success", 3.0),
    ("cmdx/ready/10", "tower/ready/10", 1.5),
    ("cmdx/yield/10", "tower/yield/10", 1.5),
    ("ready/pass-through", "ready/plain", 1.0),
    ("ready/no-callback", "ready/plain", 1.0),
    ("ready/false-gate", "ready/plain", 1.0),
    ("ready/deregistered", "ready/plain", 1.0),
    ("ready/at", "ready/appended", 1.0),
    ("ready/before", "ready/appended", 1.0),
    ("ready/skip", "ready/success", 3.0),
    ("ready/fail", "ready/success", 3.0),
];

/// The targets that are missed, with the ratio that must not be passed meanwhile.
/// `docs/performance.md` says what stops each.
const CEILINGS: &[(&str, f64)] = &[
    ("cmdx/sync/gated", 1.75),
    ("cmdx/ready/10", 2.75),
    ("cmdx/yield/10", 3.4),
    ("ready/pass-through", 1.06),
    ("ready/false-gate", 1.15),
];

pub fn report() -> Result<()> {
    let (instructions, allocations) = (instructions()?, allocations()?);
    compare("Instructions", &instructions, 0);
    compare("Allocations", &allocations, 0);

    heading(&[
        "Case",
        "Against",
        "Instructions",
        "Ratio",
        "Target",
        "Allocations",
    ]);
    let mut missed = Vec::new();
    for &(case, baseline, target) in TARGETS {
        let (ours, theirs, allocated) = (
            instructions[case],
            instructions[baseline],
            allocations[case],
        );
        let (ratio, verdict) = (
            ours / theirs,
            if ours > theirs * target {
                ", **missed**"
            } else {
                ""
            },
        );
        println!(
            "| {case} | {baseline} | {ours} / {theirs} | {ratio:.2} | {target}{verdict} | {allocated} |"
        );
        let ceiling = CEILINGS.iter().find(|(name, _)| *name == case);
        if ratio > ceiling.map_or(target, |(_, ceiling)| *ceiling) || allocated > 0.0 {
            missed.push(case);
        }
    }

    heading(&["Size", "Bytes"]);
    for (name, size) in cmdx_benches::sizes() {
        println!("| {name} | {size} |");
    }
    ensure!(missed.is_empty(), "over the limit: {}", missed.join(", "));
    Ok(())
}
