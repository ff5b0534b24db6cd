use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, at: first, nmae: "audit");
    register!(retry, delay: 5);
    register!(deprecation, warning);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
