use cmdx::prelude::*;

#[task]
struct Count;

#[task]
impl Count {
    fn work(&mut self) -> Flow<u32> {
        Ok(1)
    }
}

fn main() {
    let _ = RunContext::new().step(cmdx::step::With(Count, 7_u8));
}
