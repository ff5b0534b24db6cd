use cmdx::middleware::Timeout;
use cmdx::prelude::*;

#[middleware(inside = [Timeout])]
fn authorize<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

struct Base;

#[stack]
impl Base {
    register!(middleware, authorize);
    register!(middleware, Timeout, name: "overall");
}

#[task]
struct Report;

#[task(extends = Base)]
impl Report {
    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
