use cmdx::prelude::*;

#[task]
enum Charge {
    Card,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge::Card.execute();
}
