use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_success, Self::notfy);

    fn notify(&self) {}

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
