use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    async fn work(&mut self) -> u64 {
        1
    }
}

fn main() {
    let _ = Charge.execute();
}
