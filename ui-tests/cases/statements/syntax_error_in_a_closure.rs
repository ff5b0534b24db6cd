use cmdx::prelude::*;

#[task]
struct Charge(u64);

#[task]
impl Charge {
    register!(on_success, |task| {
        let cents = task.0
        println!("{cents}");
    });

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge(1).execute();
}
