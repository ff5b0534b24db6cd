use cmdx::prelude::*;

#[task]
#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Count;

#[task]
impl Count {
    async fn work(&mut self) -> Flow<u32> {
        Ok(1)
    }
}

fn main() {
    let _ = cmdx::Catalog::new().add::<Count>("count");
}
