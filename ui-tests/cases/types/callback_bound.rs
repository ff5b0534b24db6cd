use cmdx::prelude::*;

trait HasUser {}

#[callback]
async fn notify<T: Task + Send + HasUser>(_: &mut T) {}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(on_success, notify);

    async fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
