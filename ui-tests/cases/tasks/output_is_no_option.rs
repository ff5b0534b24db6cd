use cmdx::prelude::*;

#[task]
struct Charge {
    #[output]
    id: u64,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {}
