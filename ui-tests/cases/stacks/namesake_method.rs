use cmdx::prelude::*;

struct Access;

impl Access {
    fn check<T>(_: &mut T) {}
}

struct Billing;

struct Base;

#[stack]
impl Base {
    register!(before_execution, Access::check);
}

#[task]
struct Report;

#[task(extends = Base)]
impl Report {
    deregister!(before_execution, Billing::check);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
