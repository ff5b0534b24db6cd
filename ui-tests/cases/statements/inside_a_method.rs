use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {
        deregister!(middleware, at: 0);
    }
}

fn main() {
    let _ = Charge.execute();
}
