use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(midleware, Audit);
    register!(banana, Audit);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
