//! An operation with a value, a rejection and an undo.

use cmdx::{middleware::Timeout, prelude::*};

#[derive(Debug, thiserror::Error)]
#[error("we do not ship to {0}")]
struct Undeliverable(&'static str);

#[task]
struct Checkout {
    #[input(min = 1)]
    books: u64,
    city: &'static str,
}

#[task]
impl Checkout {
    register!(middleware, Timeout::secs(5));

    fn work(&mut self, cx: &mut RunContext) -> Flow<u64> {
        let cents = self.books * 1000;
        println!("  charged {cents}");
        cx.on_undo(move || println!("  refunded {cents}"));
        cx.on_commit(|| println!("  mailed the receipt"));
        if self.city == "Atlantis" {
            reject!(Undeliverable(self.city));
        }
        Ok(cents)
    }
}

fn main() -> Result<(), cmdx::Error> {
    for (books, city) in [(2, "Oslo"), (3, "Atlantis"), (0, "Oslo")] {
        let outcome = Checkout { books, city }.execute()?;
        println!("{outcome}; value: {:?}", outcome.value());
    }
    Ok(())
}
