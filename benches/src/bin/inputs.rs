//! The checks on a valid order of 100 lines, beside garde's and validator's. Then the memory that an
//! invalid body takes. `benches/run inputs` runs it.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::Instant;

use cmdx::prelude::*;
use regex::Regex;
use validator::Validate as _;

const RUNS: u32 = 2000;

static SKU: LazyLock<Regex> = LazyLock::new(|| Regex::new("^[A-Z]+$").expect("it is a pattern"));

#[cmdx::inputs]
#[derive(Clone, garde::Validate, validator::Validate, serde::Serialize, serde::Deserialize)]
struct Line {
    #[input(min = 1, max = 99)]
    #[garde(range(min = 1, max = 99))]
    #[validate(range(min = 1, max = 99))]
    units: u32,
    #[input(pattern = "^[A-Z]+$")]
    #[garde(pattern(SKU))]
    #[validate(regex(path = *SKU))]
    sku: String,
    #[input(min_len = 1, max_len = 40)]
    #[garde(length(chars, min = 1, max = 40))]
    #[validate(length(min = 1, max = 40))]
    title: String,
}

#[cmdx::inputs]
#[derive(garde::Validate, validator::Validate)]
struct Order {
    #[input(nested, min_len = 1)]
    #[garde(dive, length(min = 1))]
    #[validate(nested, length(min = 1))]
    lines: Vec<Line>,
}

#[task]
struct Place<'a>(#[input(nested)] &'a Order);

#[task]
impl Place<'_> {
    fn work(&mut self) {}
}

#[task]
#[derive(serde::Deserialize)]
struct Import(std::collections::HashMap<String, Vec<Line>>);

#[task]
impl Import {
    fn work(&mut self) {}
}

/// The bytes of a body with invalid lines under a key, of the heap at its peak, and of the answer.
fn refuse(key: usize, lines: usize) -> [usize; 3] {
    let lines = vec![r#"{"units":0,"sku":"","title":""}"#; lines].join(",");
    let (body, mut answer) = (format!(r#"{{"{}":[{lines}]}}"#, "k".repeat(key)), 0);
    let heap = allocation_counter::measure(|| {
        let task: Import = serde_json::from_str(&body).expect("it fits");
        answer = task
            .execute_strict()
            .err()
            .map_or(0, |error| error.problem_json().to_string().len());
    });
    [body.len(), heap.bytes_max as usize, answer]
}

fn main() {
    println!("\n| An invalid body | KB | Peak heap, KB | The answer, KB |\n|---|---|---|---|");
    for (name, key, lines) in [
        ("under a long key", 16_000, 500),
        ("ten times that", 160_000, 5000),
        ("of many lines", 1, 6000),
        ("ten times that", 1, 60_000),
    ] {
        let [body, heap, answer] = refuse(key, lines).map(|bytes| bytes / 1000);
        println!("| {name} | {body} | {heap} | {answer} |");
    }
    let line = Line {
        units: 2,
        sku: "BOOK".into(),
        title: "A book about Rust".into(),
    };
    let order = Order {
        lines: vec![line; 100],
    };
    let contenders: [fn(&Order) -> bool; 3] = [
        |order| {
            Place(order)
                .execute()
                .is_ok_and(|outcome| outcome.is_success())
        },
        |order| garde::Validate::validate(order).is_ok(),
        |order| validator::Validate::validate(order).is_ok(),
    ];
    let mut best = [f64::MAX; 3];
    for turn in (0..90).map(|turn| turn % 3) {
        let started = Instant::now();
        assert!((0..RUNS).all(|_| contenders[turn](black_box(&order))));
        best[turn] = best[turn].min(started.elapsed().as_secs_f64() * 1e6 / f64::from(RUNS));
    }
    println!(
        "\n| A valid order of 100 lines | Microseconds | cmdx, to that | Allocations |\n|---|---|---|---|"
    );
    for (turn, name) in ["cmdx", "garde", "validator"].into_iter().enumerate() {
        let allocations = allocation_counter::measure(|| _ = contenders[turn](&order)).count_total;
        println!(
            "| {name} | {:.1} | {:.2} | {allocations} |",
            best[turn],
            best[0] / best[turn]
        );
    }
}
