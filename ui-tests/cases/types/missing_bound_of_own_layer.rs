use cmdx::prelude::*;

trait HasUser {}

#[middleware]
fn audit<T: Task + HasUser>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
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
