//! A Redis of each test's own, which is cold, full, hung, locked or a cluster.

use std::net::TcpListener;
use std::time::Duration;

use cmdx::middleware::{Cache, RateLimit, RedisStore};
use cmdx::prelude::*;
use futures_util::future::join_all;

use crate::{Process, redis_server};

#[task]
struct Awaits(u32);

#[task]
impl Awaits {
    register!(
        middleware,
        RateLimit::new(10, Duration::from_secs(600))
            .redis_from_context()
            .fail_open()
    );
    register!(middleware, Cache::secs(60).redis_from_context());
    async fn work(&mut self) {}
}

#[task]
struct Blocks(u32);

#[task]
impl Blocks {
    register!(middleware, Cache::secs(60).redis_from_context());
    fn work(&mut self) {}
}

fn server() -> (Process, String, redis::Connection) {
    server_with(&[])
}

fn server_with(options: &[&str]) -> (Process, String, redis::Connection) {
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    redis_server::start(port, options)
}

fn connections(admin: &mut redis::Connection) -> u64 {
    let stats: redis::InfoDict = redis::cmd("INFO").arg("stats").query(admin).unwrap();
    stats.get("total_connections_received").unwrap()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn first_runs_share_a_connection_and_an_error_reply_keeps_it() {
    let (_server, url, mut admin) = server();
    let (store, before) = (
        RedisStore::open(&url)
            .unwrap()
            .timeout(Duration::from_secs(60)),
        connections(&mut admin),
    );
    let cx = || RunContext::new().with(store.clone());
    let ends = join_all((0..200).map(|n| Awaits(n).execute_in(cx()))).await;
    assert_eq!(
        ends.iter()
            .flatten()
            .filter(|outcome| outcome.is_success())
            .count(),
        10
    );

    redis::cmd("CONFIG")
        .arg(&["SET", "maxmemory", "1"])
        .exec(&mut admin)
        .unwrap();
    for n in 1000..1020 {
        assert!(
            Awaits(n)
                .execute_in(cx())
                .await
                .unwrap()
                .metadata()
                .contains_key("rate_limit_error")
        );
        assert!(
            Blocks(n)
                .execute_in(cx())
                .unwrap()
                .metadata()
                .contains_key("cache_error")
        );
    }
    assert_eq!(connections(&mut admin) - before, 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_password_shows_in_the_metadata() {
    let (_server, url, _admin) = server();
    let store = RedisStore::open(&url.replace("//", "//nobody:typo@")).unwrap();
    let outcome = Awaits(0)
        .execute_in(RunContext::new().with(store))
        .await
        .unwrap();
    assert_eq!(
        outcome.metadata().keys().collect::<Vec<_>>(),
        ["cache_error", "rate_limit_error"]
    );
}

#[tokio::test]
async fn only_the_first_run_waits_out_a_server_that_hangs() {
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let store = || {
        RedisStore::open(&format!("redis://{}", mute.local_addr().unwrap()))
            .unwrap()
            .timeout(Duration::from_millis(50))
    };
    let gave_up_early = |report: &Report, key: &str| {
        report.metadata()[key]
            .as_str()
            .unwrap()
            .contains("stopped answering")
    };
    let (awaited, blocked) = (store(), store());
    for n in 0..3 {
        let outcome = Awaits(n)
            .execute_in(RunContext::new().with(awaited.clone()))
            .await
            .unwrap();
        assert_eq!(gave_up_early(&outcome, "rate_limit_error"), n > 0);
        assert!(gave_up_early(
            &Blocks(n)
                .execute_in(RunContext::new().with(blocked.clone()))
                .unwrap(),
            "cache_error"
        ));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_primary_that_becomes_a_replica_is_connected_to_anew() {
    let ((_server, url, mut admin), (_primary, primary_url, _)) = (server(), server());
    let store = RedisStore::open(&url)
        .unwrap()
        .timeout(Duration::from_secs(60));
    let has_errors = async |n| {
        let cx = || RunContext::new().with(store.clone());
        let (awaited, blocked) = (
            Awaits(n).execute_in(cx()).await.unwrap(),
            Blocks(n).execute_in(cx()).unwrap(),
        );
        [
            awaited.metadata().contains_key("rate_limit_error"),
            blocked.metadata().contains_key("cache_error"),
        ]
    };
    assert_eq!(has_errors(1).await, [false; 2]);
    let port = primary_url.rsplit(':').next().unwrap();
    redis::cmd("REPLICAOF")
        .arg(("127.0.0.1", port))
        .exec(&mut admin)
        .unwrap();
    assert_eq!(has_errors(2).await, [true; 2]);
    redis::cmd("REPLICAOF")
        .arg(("NO", "ONE"))
        .exec(&mut admin)
        .unwrap();
    let before = connections(&mut admin);
    assert_eq!(has_errors(3).await, [false; 2]);
    assert_eq!(connections(&mut admin) - before, 2);
}

#[test]
#[ignore = "needs redis-server"]
fn any_prefix_works_in_a_cluster_under_a_short_name() {
    #[task]
    struct Prefixed(#[input(skip)] Cache);

    #[task]
    impl Prefixed {
        register!(middleware, Cache, with: |task| task.0.clone());
        fn work(&mut self) {}
    }

    let files = tempfile::tempdir().unwrap();
    // By default the bus is 10,000 above the server's port, where there may be no port.
    let bus = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
        .to_string();
    let (_server, url, mut admin) = server_with(&[
        "--cluster-enabled",
        "yes",
        "--cluster-port",
        &bus,
        "--dir",
        files.path().to_str().unwrap(),
    ]);
    redis::cmd("CLUSTER")
        .arg("ADDSLOTS")
        .arg(Vec::from_iter(0..16384))
        .exec(&mut admin)
        .unwrap();
    let is_up = |_| {
        std::thread::sleep(Duration::from_millis(20));
        redis::cmd("GET").arg("any").exec(&mut admin).is_ok()
    };
    assert!((0..3000).any(is_up));
    let store = RedisStore::open(&url)
        .unwrap()
        .timeout(Duration::from_secs(60));
    for prefix in [
        "",
        "{shop}",
        "{}shop}",
        "}",
        "{",
        "}{a}",
        &"x".repeat(100_000),
    ] {
        let cache = Cache::default().prefix(prefix).redis(store.clone());
        let keys = || {
            Vec::from_iter(
                Prefixed(cache.clone())
                    .execute()
                    .unwrap()
                    .metadata()
                    .keys()
                    .cloned(),
            )
        };
        assert_eq!([keys(), keys()].concat(), ["cache_hit"]);
        let names: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut admin).unwrap();
        assert!(names.len() == 1 && names[0].len() <= 256);
        cache
            .forget(&Prefixed(cache.clone()), &RunContext::new())
            .unwrap();
    }
}
