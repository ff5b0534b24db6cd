use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {}
}

#[deny(unused_must_use)]
fn main() -> Result<(), cmdx::Error> {
    Charge.execute()?;
    Ok(())
}
