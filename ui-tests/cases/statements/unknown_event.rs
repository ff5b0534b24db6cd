use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_sucess, || {});

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
