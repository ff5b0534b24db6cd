use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) -> u32 {
        1
    }
}

fn main() {}
