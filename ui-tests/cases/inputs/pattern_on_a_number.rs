use cmdx::prelude::*;

#[task]
struct Order {
    #[input(pattern = "^1$")]
    cents: u64,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
