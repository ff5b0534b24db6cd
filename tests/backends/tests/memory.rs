//! Alone in its process, since it counts the whole heap.

use std::alloc::System;

use cmdx::middleware::{Cache, RateLimit};
use cmdx::prelude::*;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[task]
struct Lookup {
    key: u32,
    #[output]
    value: Option<u32>,
}

#[task]
impl Lookup {
    register!(middleware, RateLimit, with: |task| RateLimit::default().key(task.key));
    register!(middleware, Cache);

    fn work(&mut self) {
        self.value = Some(self.key);
    }
}

fn megabytes_after(keys: std::ops::Range<u32>) -> usize {
    for key in keys {
        assert!(Lookup { key, value: None }.execute().unwrap().is_success());
    }
    let stats = HEAP.stats();
    (stats.bytes_allocated - stats.bytes_deallocated) >> 20
}

#[test]
fn a_million_distinct_keys_take_bounded_memory() {
    let (early, late) = (
        megabytes_after(0..300_000),
        megabytes_after(300_000..1_000_000),
    );
    println!("{early} MiB after 300,000 keys, and {late} MiB after 1,000,000");
    assert!(late <= early + early / 5 && late < 128);
}
