use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn perform(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
