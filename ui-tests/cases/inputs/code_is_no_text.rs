use cmdx::prelude::*;

#[task]
struct Order {
    #[input(min = 1, code = 7)]
    cents: u64,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
