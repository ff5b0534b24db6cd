use cmdx::prelude::*;

#[derive(Default)]
struct Audit;

#[middleware]
impl Audit {
    fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow<u8> {
        Ok(1)
    }

    fn after<T: Task>(&self, _: String, _: &mut T, _: &mut RunContext, result: Flow<Status>) -> Flow {
        result.map(drop)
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
