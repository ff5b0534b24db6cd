use cmdx::prelude::*;
use cmdx_ui_tests::Audit;

mod app {
    use super::*;

    struct App;

    #[stack(global)]
    impl App {
        register!(middleware, Audit);
    }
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
