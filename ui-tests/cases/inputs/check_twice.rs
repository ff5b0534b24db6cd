use cmdx::prelude::*;

#[task]
struct Order {
    #[input(none_of = [1], none_of = [2])]
    cents: u64,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
