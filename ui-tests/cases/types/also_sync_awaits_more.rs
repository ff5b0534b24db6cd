use cmdx::prelude::*;

#[middleware(also_sync)]
async fn audit<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    std::future::ready(()).await;
    next.run(task, cx).await.map(drop)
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
