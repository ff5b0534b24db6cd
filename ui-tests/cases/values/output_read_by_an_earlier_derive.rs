#![deny(deprecated)]
use cmdx::prelude::*;

#[derive(serde::Deserialize)]
#[task]
struct Charge {
    #[output]
    taken: Option<u64>,
    #[output]
    #[serde(skip)]
    skipped: Option<u64>,
    #[output]
    #[allow(deprecated)]
    meant: Option<u64>,
}

#[task]
impl Charge {
    fn work(&mut self) {}
}

fn main() {}
