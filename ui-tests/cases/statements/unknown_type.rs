use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Adit);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
