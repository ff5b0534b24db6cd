use cmdx::prelude::*;

#[middleware(outside = cmdx::middleware::Timeout)]
fn authorize<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

#[task]
struct Report;

#[task]
impl Report {
    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
