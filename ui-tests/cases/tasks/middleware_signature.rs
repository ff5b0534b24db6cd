use cmdx::prelude::*;

#[middleware]
fn audit<T: Task>(task: &mut T, next: impl Next<T>) -> Flow {
    Ok(())
}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, audit);

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
