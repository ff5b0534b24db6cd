use cmdx::prelude::*;

trait HasUser {}

#[middleware]
async fn audit<T: Task + Send + HasUser>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    next.run(task, cx).await.map(drop)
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
