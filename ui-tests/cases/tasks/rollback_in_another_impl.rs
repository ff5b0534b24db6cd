#![deny(deprecated)]

use cmdx::prelude::*;

#[task]
pub struct Charge;

#[task]
impl Charge {
    fn work(&mut self) {}
}

impl Charge {
    pub fn rollback(&mut self) {}

    pub fn validate<V>(&self, _unrelated: V) {}
}

fn main() {}
