//! Runs every case 10, 100 and 200 times, with a call of [`checkpoint`] after each batch.

use std::hint::black_box;

/// Callgrind writes out its count, and starts again, after each call of this.
#[inline(never)]
fn checkpoint() {
    black_box("checkpoint");
}

fn main() {
    for case in cmdx_benches::cases() {
        for runs in [10, 100, 200] {
            for _ in 0..black_box(runs) {
                case.once();
            }
            checkpoint();
        }
    }
}
