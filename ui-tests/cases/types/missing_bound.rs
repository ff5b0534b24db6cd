use cmdx::prelude::*;

trait HasUser {}

#[middleware]
fn audit<T: Task + HasUser>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

struct Base;

#[stack]
impl Base {
    register!(middleware, audit);
}

#[task]
struct Charge;

#[task(extends = Base)]
impl Charge {
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
