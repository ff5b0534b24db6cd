use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

struct App;

#[stack(global)]
impl App {
    register!(middleware, Audit);
}

#[task]
struct Charge;

#[task(extends = other_crate::Library)]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
