use cmdx::prelude::*;
use cmdx_ui_tests::{Audit, Log};

struct App;

#[stack(global)]
impl App {
    register!(middleware, Audit);
}

struct Other;

#[stack(global)]
impl Other {
    register!(middleware, Log);
}

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
