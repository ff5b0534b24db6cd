use cmdx::prelude::*;

#[middleware]
async fn audit<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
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
    fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
