use cmdx::middleware::Timeout;
use cmdx::prelude::*;

struct Base;

#[stack]
impl Base {
    register!(middleware, Timeout::secs(1));
    register!(middleware, Timeout::secs(2));
}

#[task]
struct Report;

#[task(extends = Base)]
impl Report {
    register!(middleware, move: Timeout, at: 0);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
