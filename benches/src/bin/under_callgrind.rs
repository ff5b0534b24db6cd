//! Runs every case three times over, each time more often, with a call of [`checkpoint`] after
//! each. With a case's name it runs only that, to profile it.

use std::hint::black_box;

/// Callgrind writes out its count, and starts again, after each call of this.
#[inline(never)]
fn checkpoint() {
    black_box("checkpoint");
}

fn main() {
    let only = std::env::args().nth(1);
    for batch in cmdx_benches::batches() {
        if only.as_ref().is_none_or(|name| *name == batch.0) {
            for runs in cmdx_benches::RUNS {
                batch.1(black_box(runs));
                checkpoint();
            }
        }
    }
}
