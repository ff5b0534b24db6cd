use cmdx::prelude::*;

#[task]
struct Charge;

#[task]
impl Charge {
    async fn work(&mut self) {
        let name = std::rc::Rc::new("charge");
        std::future::ready(()).await;
        println!("{name}");
    }
}

fn main() {
    let _ = Charge.execute();
}
