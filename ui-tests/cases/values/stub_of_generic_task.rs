use cmdx::prelude::*;

#[task]
struct Store<V>(V);

#[task]
impl<V> Store<V> {
    fn work(&mut self) {}
}

fn main() {
    let _ = cmdx::testing::Stub::new(|_: &Store<u8>| Ok(()));
}
