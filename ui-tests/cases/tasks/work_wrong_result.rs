use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) -> Result<u64, u8> {
        Ok(1)
    }
}

fn main() {
    let _ = Charge.execute();
}
