use cmdx::prelude::*;

#[derive(Default)]
struct Audit;

#[middleware]
impl Audit {
    fn before<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        next.run(task, cx).map(drop)
    }
}

#[task]
struct Pay;

#[task]
impl Pay {
    register!(middleware, Audit);
    async fn work(&mut self) {}
}

fn main() {}
