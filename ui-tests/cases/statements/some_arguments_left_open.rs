use cmdx::prelude::*;

struct Pair<A, B>(A, B);

#[task]
struct Report;

#[task]
impl Report {
    deregister!(middleware, Pair<u8, _>);

    fn work(&mut self) {}
}

fn main() {
    let _ = Report.execute();
}
