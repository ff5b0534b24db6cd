//! Times every case with divan.

use cmdx_benches::{Case, cases};

#[divan::bench(args = cases(), sample_count = 100, sample_size = 500)]
fn run(case: &Case) {
    case.once();
}

fn main() {
    divan::main();
}
