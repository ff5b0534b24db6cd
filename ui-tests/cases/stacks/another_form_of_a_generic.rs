use cmdx::prelude::*;

#[derive(Default)]
struct Needs<const ROLE: u8>;

#[middleware]
impl<const ROLE: u8> Needs<ROLE> {
    fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow {
        Ok(())
    }
}

struct Base;

#[stack]
impl Base {
    register!(middleware, Needs::<1>);
}

#[task]
struct Report;

#[task(extends = Base)]
impl Report {
    register!(middleware, cmdx::middleware::Timing, after: [Needs<2>]);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
