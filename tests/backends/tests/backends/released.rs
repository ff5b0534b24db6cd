//! What `3ba0499` stored still hits, counts and replays. That release ran these very tasks, under these names.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use cmdx::middleware::{Cache, Idempotent, RateLimit, Transaction};
use cmdx::prelude::*;
use redis::TypedCommands;

use crate::databases::{Database, Driver, on_each_driver};

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

#[task]
struct Quote {
    sizes: BTreeMap<&'static str, u8>,
    // That release had no `secret`, which must change no key.
    #[input(secret)]
    tags: HashMap<u8, u8>,
    #[input(skip)]
    prefix: String,
    #[output]
    total: Option<u32>,
}

#[task]
impl Quote {
    register!(middleware, RateLimit, with: |task| RateLimit::new(2, YEAR).key(&task.prefix).redis_from_context());
    register!(middleware, Cache, with: |task| task.cache());

    fn work(&mut self) -> Flow<String> {
        self.total = Some(42);
        Ok("quoted".into())
    }
}

impl Quote {
    fn cache(&self) -> Cache {
        Cache::new(YEAR).prefix(&self.prefix).redis_from_context()
    }
}

fn quotes() -> [Quote; 5] {
    [
        "".into(),
        "shop".into(),
        "{shop}".into(),
        "{}shop}".into(),
        "long".repeat(80),
    ]
    .map(|prefix| Quote {
        sizes: [("large", 1), ("s", 2)].into(),
        tags: [(1, 1), (2, 2)].into(),
        prefix,
        total: None,
    })
}

#[test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
fn entries_hit_until_they_are_forgotten_and_counts_go_on() {
    let (store, mut redis, _) = crate::in_redis::shared_server();
    let stored: BTreeMap<String, String> =
        serde_json::from_str(include_str!("../../../data/redis-3ba0499.json")).unwrap();
    for (key, value) in &stored {
        redis.set_ex(key, value, 600).unwrap();
    }
    let cx = || RunContext::new().with(store.clone());
    for quote in quotes() {
        let hit = quote.execute_in(cx()).unwrap();
        assert_eq!(hit.metadata()["cache_hit"], true);
        assert_eq!(
            (hit.value().unwrap().as_str(), hit.task().total),
            ("quoted", Some(42))
        );
        let quote = hit.into_task();
        quote.cache().forget(&quote, &cx()).unwrap();
        assert_eq!(quote.execute_in(cx()).unwrap().code(), Some("rate_limited"));
    }
    assert!(
        redis
            .keys("cmdx:cache:*backends::released*")
            .unwrap()
            .is_empty()
    );
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Pay { key: &'static str, lines: BTreeMap<&'static str, u8> }

        works!(Pay {
            register!(middleware, Transaction);
            register!(middleware, Idempotent, with: |task| Idempotent::key(task.key));
        } -> u32);

        impl Pay {
            async fn body(&mut self, _: &mut RunContext) -> Flow<u32> { fail!("it must be replayed") }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_key_with_no_type_name_replays() {
            let database = Database::with_keys(DRIVER, 1).await;
            database.pool.execute("ALTER TABLE cmdx_idempotency DROP COLUMN owner").await;
            database.pool.execute(include_str!("../../../data/idempotency-3ba0499.sql")).await;
            database.pool.set_up_keys().await;
            database.pool.execute("UPDATE cmdx_idempotency SET expires_at = expires_at * 2").await;
            let pay = Pay { key: "order-7", lines: [("large", 1), ("s", 2)].into() };
            assert_eq!(run(pay, database.context()).await.unwrap().value(), Some(&500));
        }
    };
}

on_each_driver!(suite);
