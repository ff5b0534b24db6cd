//! Instructions, allocations and sizes, which do not depend on noise.

use anyhow::{Result, ensure};

use crate::callgrind::{allocations, instructions};
use crate::limits::{LAYERS, REAL};
use crate::{compare, heading};

pub fn report() -> Result<()> {
    let (instructions, allocations) = (instructions()?, allocations()?);
    let mut over = Vec::new();
    let mut row = |case: &str, against: &str, most_ratio: f64, most_allocations: f64| {
        let (ours, theirs) = (instructions[case], instructions[against]);
        let (more, ratio) = (ours - theirs, ours / theirs);
        println!(
            "| {case} | {against} | {ours} / {theirs} | {more:+} | {ratio:.2} | {} / {} |",
            allocations[case], allocations[against]
        );
        if ratio > most_ratio || allocations[case] > most_allocations {
            over.push(case.to_owned());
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
        let peer = format!("{name}/peer");
        row(&format!("{name}/cmdx"), &peer, ratio, allocations);
        let floor = format!("{name}/floor");
        if instructions.contains_key(&floor) {
            row(&floor, &peer, f64::MAX, f64::MAX);
        }
    }
    heading(&columns);
    for &(case, against, ratio) in LAYERS {
        row(case, against, ratio, 0.0);
        let floor = format!("{case}/floor");
        if instructions.contains_key(&floor) {
            row(&floor, against, f64::MAX, 0.0);
        }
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
