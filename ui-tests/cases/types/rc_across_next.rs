use cmdx::prelude::*;

#[middleware]
async fn audit<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let name = std::rc::Rc::new("audit");
    next.run(task, cx).await?;
    println!("{name}");
    Ok(())
}

#[task]
struct Charge;

#[task]
impl Charge {
    register!(middleware, audit);

    async fn work(&mut self) {}
}

fn main() {
    let _ = Charge.execute();
}
