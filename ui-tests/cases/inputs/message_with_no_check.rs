use cmdx::prelude::*;

#[task]
struct Order {
    #[input(message = "is wrong")]
    note: String,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
