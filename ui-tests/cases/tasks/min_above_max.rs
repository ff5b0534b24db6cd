use cmdx::prelude::*;

#[task]
struct Charge {
    #[input(min = 100, max = 10)]
    cents: u64,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {}
