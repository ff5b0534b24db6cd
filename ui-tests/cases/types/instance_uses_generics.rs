use cmdx::prelude::*;

struct Quota(u32);

#[middleware]
impl Quota {
    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        next.run(task, cx).map(drop)
    }
}

#[task]
struct Charge<const LIMIT: u32>;

#[task]
impl<const LIMIT: u32> Charge<LIMIT> {
    register!(middleware, Quota(LIMIT));

    fn work(&mut self) {}
}

fn main() {}
