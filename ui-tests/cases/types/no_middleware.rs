use cmdx::prelude::*;

#[derive(Default)]
struct Audit;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Audit);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
