use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    async fn rollback(&mut self) {}

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
