//! What uses an idempotency key up, who may replay it, what a replay holds, and when it is deleted.

use std::time::Duration;

use cmdx::middleware::{Idempotent, Transaction};
use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::databases::{Database, Driver, execute_on, note, on_each_driver};

#[derive(PartialEq, Serialize, Deserialize)]
struct User {
    #[serde(skip)]
    is_banned: bool,
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Pay { key: String, way: &'static str, #[output] user: Option<User> }

        works!(Pay {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::key(&task.key));
        } -> String);

        impl Pay {
            async fn body(&mut self, cx: &mut RunContext) -> Flow<String> {
                self.user = Some(User { is_banned: self.way == "ban" });
                cx.metadata_mut().insert("currency".into(), "JPY".into());
                match self.way {
                    "write" | "ban" => execute_on(DRIVER, cx, note("paid")).await?,
                    "read" => execute_on(DRIVER, cx, "SELECT 1").await?,
                    "act" => cx.on_commit(|| {}),
                    "hold" => success!("held for review", charge: "ch_7"),
                    _ => {}
                }
                if matches!(self.way, "ban" | "card") { return Ok("4242 4242".into()); }
                skip!("no invoice", open: 0)
            }
        }

        async fn pay(database: &Database, key: &str, way: &'static str) -> Result<Outcome<Pay>, cmdx::Error> {
            let mut cx = database.context();
            cx.metadata_mut().insert("request".into(), fastrand::u64(..).into());
            run(Pay { key: key.into(), way, user: None }, cx).await
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_skip_that_may_have_kept_anything_replays_as_that_skip() {
            let database = Database::with_keys(DRIVER, 1).await;
            for (way, is_stored) in [("write", true), ("read", true), ("act", true), ("nothing", false)] {
                _ = pay(&database, way, way).await.unwrap();
                let again = pay(&database, way, way).await.unwrap();
                assert_eq!((again.status(), again.reason()), (Status::Skipped, Some("no invoice")));
                assert_eq!(again.metadata()["open"], 0);
                assert_eq!(again.metadata().contains_key("replayed"), is_stored, "{way}");
            }
            assert_eq!(database.take_notes().await, ["paid"]);
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_replay_has_the_reason_and_only_the_metadata_from_inside() {
            let database = Database::with_keys(DRIVER, 1).await;
            let first = pay(&database, "k", "hold").await.unwrap();
            let replay = pay(&database, "k", "hold").await.unwrap();
            let mut metadata = replay.metadata().clone();
            assert_ne!(metadata.remove("request").unwrap(), first.metadata()["request"]);
            assert_eq!(json!(metadata), json!({"currency": "JPY", "charge": "ch_7", "replayed": true}));
            assert_eq!(replay.reason(), Some("held for review"));
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn an_empty_key_and_a_result_that_comes_back_changed_leave_nothing() {
            let database = Database::with_keys(DRIVER, 1).await;
            for key in ["", " "] {
                let error = pay(&database, key, "write").await.unwrap().strict().map(drop).unwrap_err();
                assert_eq!((error.code(), error.http_status()), (Some("idempotency_key_empty"), 400));
            }
            assert!(pay(&database, "k", "ban").await.is_err());
            assert!(database.take_notes().await.is_empty());
        }

        mod other {
            use super::*;

            /// A namesake, whose value has another type.
            #[task]
            pub struct Pay { pub key: &'static str, pub way: &'static str, #[input(skip)] pub is_scoped: bool }

            works!(Pay {
                register!(middleware, Transaction);
                register!(middleware, Idempotent, with: |task| match Idempotent::key(task.key) {
                    layer if task.is_scoped => layer.scope("Pay"),
                    layer => layer,
                });
            } -> u32);

            impl Pay {
                async fn body(&mut self, _: &mut RunContext) -> Flow<u32> { Ok(0) }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_namesake_is_told_to_name_a_scope_and_no_error_quotes_the_key_or_the_answer() {
            let database = Database::with_keys(DRIVER, 1).await;
            let namesake = |key, way, is_scoped| run(other::Pay { key, way, is_scoped }, database.context());
            _ = pay(&database, "secret", "card").await.unwrap();
            for (way, is_scoped, advice) in [("card", false, ".scope("), ("other", false, ".scope("), ("card", true, "another shape")] {
                let error = namesake("secret", way, is_scoped).await.map(drop).unwrap_err();
                let text = format!("{error:?} {:#}", anyhow::Error::from(error.clone()));
                assert!(text.contains(advice) && !text.contains("secret") && !text.contains("4242"), "{text}");
            }
            _ = pay(&database, "moved", "hold").await.unwrap();
            assert_eq!(namesake("moved", "hold", true).await.unwrap().metadata()["replayed"], true);
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn expired_keys_are_deleted_as_new_ones_are_stored() {
            let database = Database::with_keys(DRIVER, 2).await;
            let rows = Vec::from_iter((0..1200).map(|key| format!("('old', '{key}', '', '{{}}', 1)"))).join(", ");
            database.pool.execute(format!("INSERT INTO cmdx_idempotency (scope, key, digest, result, expires_at) VALUES {rows}")).await;
            for key in 0..300 { _ = pay(&database, &key.to_string(), "hold").await.unwrap(); }
            let scopes = || database.strings("SELECT scope FROM cmdx_idempotency");
            let swept = async { while scopes().await.len() > 300 { tokio::time::sleep(Duration::from_millis(20)).await; } };
            tokio::time::timeout(Duration::from_secs(60), swept).await.unwrap();
            assert_eq!(scopes().await, ["Pay"; 300]);
        }
    };
}

on_each_driver!(suite);
