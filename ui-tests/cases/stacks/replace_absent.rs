use cmdx::prelude::*;
use cmdx_ui_tests::{Audit, Log};

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, replace: Log);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
