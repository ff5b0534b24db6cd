#[cmdx::inputs]
struct Order {
    #[input(skip)]
    id: u64,
}

fn main() {}
