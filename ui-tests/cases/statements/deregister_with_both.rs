use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    deregister!(middleware, Audit, at: 0);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
