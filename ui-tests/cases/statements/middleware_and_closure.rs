use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, |task, cx, next| next.run(task, cx).map(drop));

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
