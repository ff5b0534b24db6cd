use cmdx::prelude::*;

#[task]
struct Order {
    #[input(above = 1, below = 1)]
    cents: u64,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
