use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit, if: Self::is_large);

    fn is_large(&mut self) -> bool {
        true
    }

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
