use cmdx::prelude::*;

#[derive(Default)]
struct Quota(std::cell::Cell<u32>);

#[middleware]
impl Quota {
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        next.run(task, cx).map(drop)
    }
}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, Quota::default());

    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
