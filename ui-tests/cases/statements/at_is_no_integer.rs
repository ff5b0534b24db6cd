use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, at: "first");

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
