use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(:middleware, Audit);
    register!(middleware, Audit, if: :audited?);
    register!(middleware, Audit, :at => 0);
    register!(on_success, :notify);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
