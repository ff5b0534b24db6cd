use cmdx::prelude::*;

#[middleware]
fn audit<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow<Status> {
    next.run(task, cx)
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
