use std::collections::{HashMap, HashSet};
use std::time::Duration;

use cmdx::middleware::Cache;
use cmdx::prelude::*;
use serde::Serialize;

#[task]
pub struct Double {
    #[input(skip)]
    cache: Cache,
    n: i32,
    #[output]
    pub result: Option<i32>,
}

pub fn double(cache: &Cache, n: i32) -> Double {
    Double {
        cache: cache.clone(),
        n,
        result: None,
    }
}

#[task]
impl Double {
    register!(middleware, Cache, with: |task| task.cache.clone());

    async fn work(&mut self) -> Flow {
        self.result = Some(self.n * 2);
        match self.n {
            ..0 => fail!("negative"),
            0 => skip!("zero"),
            _ => Ok(()),
        }
    }
}

#[task]
pub struct Keyed<V>(pub V, #[input(skip)] pub Cache);

#[task]
impl<V: Serialize> Keyed<V> {
    register!(middleware, Cache, with: |task| task.1.clone());
    fn work(&mut self) {}
}

pub fn is_hit(report: &Report) -> bool {
    report.metadata().contains_key("cache_hit")
}

fn hits(input: impl Serialize) -> bool {
    is_hit(&Keyed(input, Cache::default()).execute().unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_hit_restores_the_outputs_for_five_minutes() {
    let run = async || double(&Cache::default(), 21).execute().await.unwrap();
    assert!(!is_hit(run().await.report()));
    tokio::time::advance(Duration::from_secs(299)).await;
    let hit = run().await;
    assert!(is_hit(&hit) && hit.is_success());
    assert_eq!(hit.task().result, Some(42));
    tokio::time::advance(Duration::from_secs(1)).await;
    assert!(!is_hit(run().await.report()));
}

#[tokio::test]
async fn only_successes_are_kept_and_prefixes_keep_them_apart() {
    for (prefix, n) in [
        ("a", -1),
        ("a", -1),
        ("a", 0),
        ("a", 0),
        ("a", 1),
        ("b", 1),
        ("a", 2),
    ] {
        assert!(!is_hit(
            &double(&Cache::default().prefix(prefix), n)
                .execute()
                .await
                .unwrap()
        ));
    }
}

#[test]
fn hash_order_never_changes_a_key() {
    let input = || {
        (0..50)
            .map(|n| ((n, n), HashSet::<u32>::from_iter(0..n)))
            .collect::<HashMap<_, _>>()
    };
    assert!(!hits(input()));
    assert!((0..10).all(|_| hits(input())));
}

#[test]
fn inputs_that_json_would_confuse_stay_apart() {
    assert_eq!(
        [None, Some(None), Some(Some(f64::NAN))].map(hits),
        [false; 3]
    );
    assert_eq!([("ab", "c"), ("a", "bc")].map(hits), [false; 2]);
    assert_eq!(
        [vec![1, 2], vec![2, 1], vec![1, 2]].map(hits),
        [false, false, true]
    );
}
