use cmdx::middleware::Timeout;
use cmdx::prelude::*;

#[middleware(outside = [Timeout])]
fn authorize<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

struct Base;

#[stack]
impl Base {
    register!(middleware, Timeout);
}

#[task]
struct Report;

#[task(extends = Base)]
impl Report {
    register!(middleware, authorize);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
