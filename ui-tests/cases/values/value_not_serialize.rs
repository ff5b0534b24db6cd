use cmdx::prelude::*;

#[middleware]
fn audit<T: cmdx::SerializeValue>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    next.run(task, cx).map(drop)
}

struct Receipt;

#[task]
struct Pay;

#[task]
impl Pay {
    register!(middleware, audit);

    fn work(&mut self) -> Flow<Receipt> {
        Ok(Receipt)
    }
}

fn main() {}
