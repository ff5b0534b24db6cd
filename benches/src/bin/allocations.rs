//! Prints each case's allocations in one run. It is apart, since counting slows the allocator.

use cmdx_benches::RUNS;

fn main() {
    for (name, run) in cmdx_benches::batches() {
        let [_, few, many] =
            RUNS.map(|runs| allocation_counter::measure(|| run(runs)).count_total as f64);
        println!(
            "{name} {}",
            ((many - few) / (RUNS[2] - RUNS[1]) as f64).round().abs()
        );
    }
}
