use cmdx::prelude::*;

struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
