use cmdx::prelude::*;

#[middleware]
fn twice<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx)?;
    next.run(task, cx)?;
    Ok(())
}

fn main() {}
