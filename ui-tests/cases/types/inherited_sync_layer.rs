use cmdx::prelude::*;

#[middleware]
fn audit<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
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
    async fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
