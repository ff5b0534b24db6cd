//! Instructions, allocations and sizes, which do not depend on noise.

use anyhow::{Result, ensure};

use crate::callgrind::{allocations, instructions};
use crate::limits::{LAYERS, REAL};
use crate::{compare, heading};

pub fn report() -> Result<()> {
    let (instructions, allocations) = (instructions()?, allocations()?);
    let mut over = Vec::new();
    let row = |case: &str, against: &str| {
        let (ours, theirs) = (instructions[case], instructions[against]);
        let (more, ratio) = (ours - theirs, ours / theirs);
        println!(
            "| {case} | {against} | {ours} / {theirs} | {more:+} | {ratio:.2} | {} / {} |",
            allocations[case], allocations[against]
        );
        ratio
    };
    let mut hold = |case: &str, against: &str, most_ratio, most_allocations| {
        if row(case, against) > most_ratio || allocations[case] > most_allocations {
            over.push(case.to_owned());
        }
        let floor = format!("{case}/floor");
        if instructions.contains_key(&floor) {
            row(&floor, against);
        }
    };
    let columns = [
        "Case",
        "Against",
        "Instructions",
        "More",
        "Ratio",
        "Allocations",
    ];

    heading(&columns);
    for &(name, ratio, allocations) in REAL {
        let [case, peer] = ["cmdx", "peer"].map(|who| format!("{name}/{who}"));
        hold(&case, &peer, ratio, allocations);
    }
    heading(&columns);
    for &(case, against, ratio) in LAYERS {
        hold(case, against, ratio, 0.0);
    }
    compare("Instructions", &instructions, 0);
    compare("Allocations", &allocations, 0);

    heading(&["Size", "Bytes"]);
    for (name, size) in cmdx_benches::sizes() {
        println!("| {name} | {size} |");
    }
    ensure!(over.is_empty(), "over the limit: {}", over.join(", "));
    Ok(())
}
