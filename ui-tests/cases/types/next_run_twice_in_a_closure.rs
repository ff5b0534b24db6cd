use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, |task, cx, next| {
        next.run(task, cx)?;
        next.run(task, cx).map(drop)
    });

    fn work(&mut self) {}
}

fn main() {}
