use cmdx::prelude::*;

#[callback]
async fn notify<T: Task + Send>(_: &mut T) {}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_success, notify);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
