use cmdx::prelude::*;

#[task]
struct Charge;

impl Charge {
    fn work(&mut self) {}
}

fn main() {}
