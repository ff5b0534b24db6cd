use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

struct Base;

#[task]
struct Charge;

#[task(extends = Base)]
impl Charge {
    register!(middleware, Audit, at: 0);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
