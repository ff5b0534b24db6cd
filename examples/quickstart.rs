//! A task, a middleware and a callback.

use cmdx::{middleware::Timeout, prelude::*};

#[middleware]
fn audit<T: Task>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    let status = next.run(task, cx)?;
    println!("audit: {} ended as {status}", cx.task_name());
    Ok(())
}

#[task]
struct ChargeCard {
    #[input(min = 100)]
    cents: u64,
}

#[task]
impl ChargeCard {
    register!(middleware, audit);
    register!(middleware, Timeout::secs(5));
    register!(on_success, |task| println!("receipt: {} cents", task.cents));

    fn work(&mut self) -> Flow {
        if self.cents > 100_000 {
            fail!("over the limit", code: "too_large");
        }
        Ok(())
    }
}

fn main() -> Result<(), cmdx::Error> {
    for cents in [5000, 20, 250_000] {
        println!("{}", ChargeCard { cents }.execute()?);
    }
    Ok(())
}
