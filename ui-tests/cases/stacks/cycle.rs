use cmdx::prelude::*;
use cmdx_ui_tests::{Audit, Auth, Log};

struct Base;

#[stack]
impl Base {
    register!(middleware, Auth, after: [Audit]);
}

#[task]
struct Charge;

#[task(extends = Base)]
impl Charge {
    register!(middleware, Log, after: [Auth], before: [Audit]);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
