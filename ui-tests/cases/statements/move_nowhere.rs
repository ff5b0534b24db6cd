use cmdx::prelude::*;

#[task]
struct Report;

#[task]
impl Report {
    register!(middleware, move: "overall");

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
