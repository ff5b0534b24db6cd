use cmdx::middleware::Timeout;
use cmdx::prelude::*;

#[task]
struct Report;

#[task]
impl Report {
    register!(middleware, Timeout, try_with: |_| Timeout::secs(1));

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
