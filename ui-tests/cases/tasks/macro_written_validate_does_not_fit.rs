use cmdx::prelude::*;

macro_rules! rules {
    () => {
        fn validate(&self) -> bool {
            false
        }
    };
}

#[task]
struct Charge;

#[task]
impl Charge {
    rules!();

    fn work(&mut self) {}
}

fn main() {}
