use cmdx::prelude::*;

#[task]
struct Charge {
    #[input(min_len = 1)]
    cents: u64,
    #[input(presnt)]
    name: String,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {}
