use cmdx::prelude::*;

#[derive(Default)]
struct Audit;

#[middleware]
impl Audit {
    fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow<std::rc::Rc<u8>> {
        Ok(1.into())
    }
}

#[task]
struct Pay;

#[task]
impl Pay {
    register!(middleware, Audit);
    async fn work(&mut self) {}
}

fn main() {}
