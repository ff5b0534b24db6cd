use cmdx::prelude::*;

#[task]
struct Charge(u64);

#[task]
impl Charge {
    fn work(&mut self) -> Flow<u64> {
        let cents = self.0
        Ok(cents)
    }
}

fn main() {
    let _ = Charge(1).execute();
}
