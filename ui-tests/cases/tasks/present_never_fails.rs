#![deny(deprecated)]

use cmdx::prelude::*;

#[task]
struct Charge {
    #[input(present)]
    cents: u64,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {}
