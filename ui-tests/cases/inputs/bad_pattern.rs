use cmdx::prelude::*;

#[task]
struct Order {
    #[input(pattern = "^[A-Z+$")]
    sku: String,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
