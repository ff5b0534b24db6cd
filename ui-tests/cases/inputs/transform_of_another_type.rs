fn tidy(text: &mut String) {
    text.clear();
}

#[cmdx::inputs]
pub struct Line {
    #[input(transform = tidy)]
    pub units: u32,
}

fn main() {}
