use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self, _amount: &u64) -> Flow {
        Ok(())
    }
}

fn main() {
    let _ = Charge.execute();
}
