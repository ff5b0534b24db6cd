use cmdx::prelude::*;

struct Shop;

#[task]
struct Charge;

#[task]
impl Charge {
    async fn work(&mut self, _shop: Shop) {}
}

fn main() {}
