use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(self) -> Flow {
        Ok(())
    }
}

fn main() {
    let _ = Charge.execute();
}
