use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    fn work(&mut self) -> Flow<std::rc::Rc<u8>> {
        Ok(1.into())
    }
}

fn main() {}
