use cmdx::prelude::*;

#[task]
struct Count;

#[task]
impl Count {
    fn work(&mut self) -> Flow<u32> {
        Ok(1)
    }
}

fn one() -> Flow<&'static str> {
    Ok("one")
}

fn main() {
    let _ = cmdx::testing::Stub::new(|_: &Count| one());
}
