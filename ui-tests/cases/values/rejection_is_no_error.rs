use cmdx::prelude::*;

struct SoldOut;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) -> Flow {
        reject!(SoldOut, code: "stock")
    }
}

fn main() {}
