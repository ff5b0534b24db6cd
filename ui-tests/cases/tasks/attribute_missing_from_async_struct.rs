use cmdx::prelude::*;

struct Charge;

#[task]
impl Charge {
    async fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
