use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use cmdx::middleware::{Cache, RateLimit, RedisStore};
use cmdx::prelude::*;
use redis::TypedCommands;

use crate::cache::{Keyed, double, is_hit};
use crate::rate_limit::{AsyncLimited, Limited};
use crate::{Process, redis_server, service_url};

const MINUTE: Duration = Duration::from_secs(60);

pub fn shared_server() -> (RedisStore, redis::Connection, String) {
    let client = redis::Client::open(service_url("CMDX_REDIS_URL")).unwrap();
    let connection = client.get_connection().unwrap();
    (
        RedisStore::new(client).timeout(MINUTE),
        connection,
        format!("{:08x}", fastrand::u32(..)),
    )
}

#[test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
fn two_processes_admit_exactly_the_limit() {
    let (_, _, scope) = shared_server();
    let mut command = Command::new(env!("CARGO_BIN_EXE_contender"));
    command
        .args([service_url("CMDX_REDIS_URL"), scope])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut contenders = [(); 2].map(|()| Process(command.spawn().unwrap()));
    for contender in &mut contenders {
        writeln!(contender.0.stdin.as_mut().unwrap()).unwrap();
    }
    let admitted = contenders.map(|mut contender| {
        let mut count = String::new();
        contender
            .0
            .stdout
            .as_mut()
            .unwrap()
            .read_to_string(&mut count)
            .unwrap();
        count.trim().parse::<u32>().unwrap()
    });
    assert_eq!(admitted[0] + admitted[1], 250);
}

#[test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
fn a_count_has_the_documented_key_and_always_an_expiry() {
    let (store, mut redis, scope) = shared_server();
    let key = format!("cmdx:rate:1:2:60000:8:{scope}:ada");
    redis.set(&key, 1).unwrap();
    let run = || {
        Limited(
            RateLimit::new(2, MINUTE)
                .scope(&scope)
                .key("ada")
                .redis(store.clone()),
        )
        .execute()
        .unwrap()
    };
    assert!(run().is_success());
    assert!((1..=60).contains(&run().metadata()["retry_after"].as_u64().unwrap()));
    assert!((1..=60).contains(&redis.ttl(&key).unwrap().raw()));
}

#[tokio::test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
async fn reads_version_1_entries_and_misses_on_unreadable_ones() {
    let (store, mut redis, prefix) = shared_server();
    let cache = Cache::default().prefix(&prefix).redis(store);
    let run = async || double(&cache, 21).execute().await.unwrap();
    let digest = "c5388ba6b8d7522f55f669eec486adecf6708cdb3d88c99095a68d73d015c2bf";
    let key = format!("cmdx:cache:1:{prefix}:backends::cache::Double:{digest}");

    redis
        .set(
            &key,
            r#"{"version":1,"fields":["result"],"outputs":{"result":7}}"#,
        )
        .unwrap();
    assert_eq!(run().await.task().result, Some(7));

    for unreadable in [
        &b"\xff\xfe"[..],
        br#"{"version":2,"fields":["result"],"outputs":{"result":7}}"#,
        br#"{"version":1,"fields":["result"],"outputs":{"result":"seven"}}"#,
        br#"{"version":1,"fields":[],"outputs":{}}"#,
    ] {
        redis.set(&key, unreadable).unwrap();
        assert!(!is_hit(run().await.report()));
        assert_eq!(run().await.task().result, Some(42));
        assert!((1..=300).contains(&redis.ttl(&key).unwrap().raw()));
    }
}

fn signal(server: &Process, name: &str) {
    let script = format!("kill -{name} {}", server.0.id());
    assert!(
        Command::new("sh")
            .args(["-c", &script])
            .status()
            .unwrap()
            .success()
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs redis-server on PATH, to stop and start one of its own"]
async fn neither_hangs_while_redis_is_down_and_both_recover() {
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let store = RedisStore::open(&format!("redis://127.0.0.1:{port}"))
        .unwrap()
        .timeout(Duration::from_millis(500));
    let limit = RateLimit::default().redis(store.clone());
    let cache = Cache::default().redis(store);
    let check = async |is_up: bool| {
        assert_eq!(Limited(limit.clone()).execute().is_ok(), is_up);
        assert_eq!(AsyncLimited(limit.clone()).execute().await.is_ok(), is_up);
        assert!(
            Limited(limit.clone().fail_open())
                .execute()
                .unwrap()
                .is_success()
        );
        assert!(
            AsyncLimited(limit.clone().fail_open())
                .execute()
                .await
                .unwrap()
                .is_success()
        );
        assert!(Keyed(1, cache.clone()).execute().unwrap().is_success());
        assert_eq!(is_hit(&Keyed(1, cache.clone()).execute().unwrap()), is_up);
        assert_eq!(
            double(&cache, 1).execute().await.unwrap().task().result,
            Some(2)
        );
        assert_eq!(is_hit(&double(&cache, 1).execute().await.unwrap()), is_up);
    };

    check(false).await;
    let (server, _, _) = redis_server::start(port, &[]);
    check(true).await;
    signal(&server, "STOP");
    check(false).await;
    signal(&server, "CONT");
    check(true).await;
    drop(server);
    let (server, _, _) = redis_server::start(port, &[]);
    check(true).await;
    drop(server);
    check(false).await;
}
