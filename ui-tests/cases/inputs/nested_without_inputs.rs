use cmdx::prelude::*;

struct Line;

#[task]
struct Order {
    #[input(nested)]
    lines: Vec<Line>,
}

#[task]
impl Order {
    fn work(&mut self) {}
}

fn main() {}
