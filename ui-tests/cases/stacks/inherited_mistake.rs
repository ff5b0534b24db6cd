use cmdx::prelude::*;

struct Quota(u32);

#[middleware]
impl Quota {
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        next.run(task, cx).map(drop)
    }
}

struct Base;

#[stack]
impl Base {
    register!(middleware, Quota);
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
