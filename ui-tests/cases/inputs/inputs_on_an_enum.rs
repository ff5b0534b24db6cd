#[cmdx::inputs]
enum Plan {
    Team,
}

fn main() {}
