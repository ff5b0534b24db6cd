use cmdx::prelude::*;

#[task]
struct Order {
    #[input(nested = true)]
    note: String,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
