#[cmdx::inputs]
struct Order {
    #[output]
    id: Option<u64>,
}

fn main() {}
