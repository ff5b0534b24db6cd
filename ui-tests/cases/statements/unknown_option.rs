use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, unles: false);
    register!(on_success, || {}, at: 0);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
