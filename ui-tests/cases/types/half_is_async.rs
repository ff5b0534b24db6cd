use cmdx::prelude::*;

#[derive(Default)]
struct Audit;

#[middleware]
impl Audit {
    async fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow<u8> {
        Ok(1)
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
