use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

struct Base;

#[stack]
impl Base {
    register!(middleware, Audit);
}

#[task(extends = Base)]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
