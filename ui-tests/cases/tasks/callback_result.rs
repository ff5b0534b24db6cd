use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_success, Self::notify);

    fn notify(&self) -> bool {
        true
    }

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
