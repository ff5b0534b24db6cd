use cmdx::prelude::*;
use cmdx_ui_tests::{Audit, Auth};

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, at: 0, before: [Auth]);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
