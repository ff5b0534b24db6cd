use cmdx::{TaskData, prelude::*};

struct Card;

#[task]
struct Pay {
    card: Card,
}

#[task]
impl Pay {
    fn work(&mut self) {}
}

/// `Idempotent` and `Cache` ask this of their tasks.
fn remember(_: impl TaskData) {}

fn main() {
    remember(Pay { card: Card });
}
