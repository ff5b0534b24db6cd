//! Cached runs that overlap with each other, or with `forget`.

use std::sync::Arc;
use std::time::Duration;

use cmdx::middleware::{Cache, RedisStore, Timeout};
use cmdx::prelude::*;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::Barrier;

use crate::service_url;

/// Gives `read`. With a barrier, it stops twice at that in `work`, or else before its commit.
#[task]
#[derive(Clone)]
struct Price {
    sku: u64,
    #[input(skip)]
    read: u32,
    #[input(skip)]
    cache: Cache,
    #[input(skip)]
    stop: Option<(Arc<Barrier>, bool)>,
}

async fn stop_at(barrier: Arc<Barrier>) {
    barrier.wait().await;
    barrier.wait().await;
}

#[task]
impl Price {
    register!(middleware, Cache, with: |task| task.cache.clone());

    async fn work(&mut self, cx: &mut RunContext) -> Flow<u32> {
        match self.stop.take() {
            Some((barrier, true)) => stop_at(barrier).await,
            Some((barrier, false)) => cx.on_commit(stop_at(barrier)),
            None => tokio::time::sleep(Duration::from_millis(20)).await,
        }
        Ok(self.read)
    }
}

fn price(cache: &Cache, sku: u64, read: u32) -> Price {
    Price {
        sku,
        read,
        cache: cache.clone(),
        stop: None,
    }
}

async fn value(price: Price) -> u32 {
    price.execute().await.unwrap().into_value().unwrap()
}

fn in_redis(database: u8) -> Cache {
    let url = format!("{}/{database}", service_url("CMDX_REDIS_URL"));
    Cache::secs(60).redis(
        RedisStore::open(&url)
            .unwrap()
            .timeout(Duration::from_secs(30)),
    )
}

/// `other` is the same cache, as another process would open it.
async fn forget_wins(cache: Cache, other: Cache) {
    for (is_in_work, reads_meanwhile) in
        [(true, true), (true, false), (false, true), (false, false)]
    {
        let (sku, barrier) = (fastrand::u64(..), Arc::new(Barrier::new(2)));
        let stop = Some((barrier.clone(), is_in_work));
        let slow = tokio::spawn(value(Price {
            stop,
            ..price(&cache, sku, 100)
        }));
        barrier.wait().await;
        other
            .forget_async(&price(&other, sku, 0), &RunContext::new())
            .await
            .unwrap();
        if reads_meanwhile {
            assert_eq!(value(price(&cache, sku, 250)).await, 250);
        }
        barrier.wait().await;
        assert_eq!(slow.await.unwrap(), 100);
        assert_eq!(value(price(&cache, sku, 250)).await, 250);
        assert_eq!(value(price(&cache, sku, 0)).await, 250);
    }
}

#[tokio::test]
async fn forget_wins_over_a_value_that_was_read_before_it() {
    forget_wins(Cache::secs(60), Cache::secs(60)).await;
}

#[tokio::test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
async fn so_it_does_from_another_client_of_redis() {
    forget_wins(in_redis(0), in_redis(0)).await;
}

#[tokio::test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
async fn runs_with_different_stores_share_no_value_when_they_miss_together() {
    let (sku, caches) = (
        fastrand::u64(..),
        [Cache::secs(60), in_redis(1), in_redis(2)],
    );
    let runs = caches
        .iter()
        .zip(0..)
        .map(|(cache, read)| value(price(cache, sku, read)));
    assert_eq!(join_all(runs).await, [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn those_who_waited_for_a_failure_run_at_once() {
    #[task]
    struct Hangs;

    #[task]
    impl Hangs {
        register!(middleware, Cache);
        register!(middleware, Timeout::secs(1));

        async fn work(&mut self) {
            std::future::pending::<()>().await;
        }
    }

    let started = tokio::time::Instant::now();
    join_all((0..20).map(|_| Hangs.execute())).await;
    assert_eq!(started.elapsed().as_secs(), 2);
}

/// The keys of a JSON object, in its order.
#[derive(Debug, PartialEq)]
struct Ordered(Vec<String>);

impl Serialize for Ordered {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|key| (key, ())))
    }
}

impl<'de> Deserialize<'de> for Ordered {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> serde::de::Visitor<'de> for Ordered {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: serde::de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, ())) = map.next_entry()? {
            self.0.push(key);
        }
        Ok(self)
    }
}

#[test]
fn an_output_and_a_value_keep_their_order_on_a_hit() {
    fn ranking() -> Ordered {
        Ordered(["pens", "ink", "clips"].map(String::from).into())
    }

    #[task]
    struct Rank(#[output] Option<Ordered>);

    #[task]
    impl Rank {
        register!(middleware, Cache);

        fn work(&mut self) -> Flow<Ordered> {
            self.0 = Some(ranking());
            Ok(ranking())
        }
    }

    let _ = Rank(None).execute().unwrap();
    let hit = Rank(None).execute().unwrap();
    assert_eq!(hit.metadata()["cache_hit"], true);
    assert_eq!([hit.task().0.as_ref(), hit.value()], [Some(&ranking()); 2]);
}
