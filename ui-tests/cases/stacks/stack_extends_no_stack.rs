use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

struct Root;

struct Base;

#[stack(extends = Root)]
impl Base {
    register!(middleware, Audit);
}

#[task]
struct Charge;

#[task(extends = Base)]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
