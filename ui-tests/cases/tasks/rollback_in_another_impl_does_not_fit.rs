use cmdx::prelude::*;

#[task]
pub struct Charge;

#[task]
impl Charge {
    async fn work(&mut self) {}
}

impl Charge {
    pub async fn rollback(&mut self, _steps: u32) {}
}

fn main() {}
