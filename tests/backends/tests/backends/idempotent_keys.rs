//! Odd keys, inputs that change with a deploy, and the rows that `1f5168a` wrote.

use cmdx::middleware::{Idempotent, Transaction};
use cmdx::prelude::*;

use crate::databases::{Database, Driver, on_each_driver};

/// That release ran `Pay { key, cents: 500, coupon }` for each of these rows.
const RELEASED_ROWS: &str = include_str!("../../../data/idempotency-v1.sql");

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Pay {
            key: String,
            cents: u32,
            coupon: Option<&'static str>,
        }

        works!(Pay {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::key(&task.key));
        } -> u32);

        impl Pay {
            async fn body(&mut self, _: &mut RunContext) -> Flow<u32> {
                Ok(self.cents)
            }
        }

        /// `Pay`, after a deploy that added an input.
        #[task]
        struct NewPay {
            key: String,
            cents: u32,
            coupon: Option<&'static str>,
            note: Option<&'static str>,
        }

        works!(NewPay {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::key(&task.key).scope("Pay"));
        } -> u32);

        impl NewPay {
            async fn body(&mut self, _: &mut RunContext) -> Flow<u32> {
                panic!("it must be replayed or refused")
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_request_is_replayed_after_an_upgrade_and_after_a_new_optional_input() {
            let database = Database::with_keys(DRIVER, 1).await;
            database.pool.execute(RELEASED_ROWS).await;
            database.pool.execute("UPDATE cmdx_idempotency SET expires_at = expires_at * 10").await;
            let long = "a".repeat(3000);
            for (key, coupon) in [("unset", None), ("set", Some("SAVE")), (&long, None), ("new", None)] {
                let outcome = run(Pay { key: key.into(), cents: 500, coupon }, database.context()).await.unwrap();
                assert_eq!(outcome.metadata().contains_key("replayed"), key != "new", "{key}");
                let again = |coupon, note| run(NewPay { key: key.into(), cents: 500, coupon, note }, database.context());
                // The first table's digest names each input that was unset, and so fits only that task.
                let names_unset_inputs = key != "new" && coupon.is_none();
                let repeated = again(coupon, None).await.unwrap();
                assert_eq!(repeated.value(), (!names_unset_inputs).then_some(&500), "{key}");
                assert_eq!(repeated.code(), names_unset_inputs.then_some("idempotency_mismatch"));
                for (coupon, note) in [(coupon, Some("gift")), (coupon.xor(Some("SAVE")), None)] {
                    assert_eq!(again(coupon, note).await.unwrap().code(), Some("idempotency_mismatch"));
                }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_key_of_any_text_or_length_runs_once() {
            let database = Database::with_keys(DRIVER, 1).await;
            let long = String::from_iter((0..100_000).map(|_| fastrand::alphanumeric()));
            let keys = ["a\0b", "a\0c", "'; --\n\u{1f980}", &long[..2597], &long[..2598], &long, &long[..99_999]];
            for is_replayed in [false, true] {
                for key in keys {
                    let outcome = run(Pay { key: key.into(), cents: 1, coupon: None }, database.context()).await.unwrap();
                    assert_eq!((outcome.value(), outcome.metadata().contains_key("replayed")), (Some(&1), is_replayed));
                }
            }
        }
    };
}

on_each_driver!(suite);
