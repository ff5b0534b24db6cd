#[cmdx::inputs]
pub struct Card {
    #[input(secret)]
    pub number: String,
}

fn main() {}
