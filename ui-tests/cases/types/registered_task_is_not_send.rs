use cmdx::middleware::Timeout;
use cmdx::prelude::*;

#[task]
struct Charge(std::rc::Rc<u64>);

#[task]
impl Charge {
    register!(middleware, Timeout);
    register!(on_success, Self::announce);

    async fn work(&mut self, _cx: &mut RunContext) {}
    async fn rollback(&mut self) {}
    async fn announce(&mut self) {}
}

fn main() {}
