use cmdx::prelude::*;

#[task]
struct Charge(std::rc::Rc<u64>);

#[task]
impl Charge {
    async fn work(&mut self) {}
}

fn main() {}
