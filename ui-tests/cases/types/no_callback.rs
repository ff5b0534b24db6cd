use cmdx::prelude::*;

#[derive(Default)]
struct Notify;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_success, Notify);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
