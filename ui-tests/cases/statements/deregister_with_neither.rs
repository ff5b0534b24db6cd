use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    deregister!(middleware);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
