use cmdx::prelude::*;

struct Base;

impl Base {
    register!(retry, limit: 3);
}

fn main() {}
