use cmdx::middleware::Timeout;
use cmdx::prelude::*;

#[task]
struct Report;

#[task]
impl Report {
    register!(middleware, move: Timeout, at: 0);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
