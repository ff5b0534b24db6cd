use cmdx::prelude::*;

struct Shop;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self, _shop: &Shop) {}
}

fn main() {}
