//! cmdx's own connections to Postgres, when they go silent, turn read-only, expire or run out.

use std::time::Duration;

use cmdx::jobs::{Fence, Jobs};
use cmdx::middleware::{Isolation, Transaction};
use cmdx::prelude::*;
use futures_util::future::join_all;
use sqlx::PgPool;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use tokio::time::{sleep, timeout};

use crate::databases::{Driver, Pool, execute, new_postgres_database};
use crate::relay::Relay;
use crate::workers::{Do, Queue, Script, script, task, until};

const LONG: Duration = Duration::from_secs(90);

fn options(queue: &Queue) -> PgConnectOptions {
    let Pool::Postgres(pool) = &queue.database.pool else {
        unreachable!()
    };
    (*pool.connect_options()).clone()
}

/// Gives the queue a `Jobs` on this pool, while its operations keep their own.
async fn reopen(queue: &mut Queue, pool: &PgPool) {
    queue.jobs = Jobs::open(pool)
        .await
        .unwrap()
        .job::<Do>("do")
        .undo::<Do>("undo");
}

async fn new_role(queue: &Queue, rights: &str) -> String {
    let role = format!("role_{}", fastrand::u64(..));
    let grant = format!(
        "GRANT USAGE ON SCHEMA apalis TO {role}; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA apalis TO {role}"
    );
    queue
        .database
        .pool
        .execute(format!("CREATE ROLE {role} LOGIN {rights}; {grant}"))
        .await;
    role
}

async fn disconnect(queue: &Queue, role: &str) {
    queue.sql(&format!("SELECT pg_terminate_backend(pid, 9000)::text FROM pg_stat_activity WHERE usename = '{role}'")).await;
}

async fn holds_one_connection(queue: &Queue, role: &str) {
    let held = format!("SELECT pid::text FROM pg_stat_activity WHERE usename = '{role}'");
    until(async || queue.sql(&held).await.len() == 1).await;
}

fn order() -> Script {
    script!(|cx| cx.on_undo_durably(task("refund")).await)
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn silent_connections_are_replaced_and_a_signal_is_heard() {
    let mut queue = Queue::new(Driver::Postgres).await;
    let (relay, relayed) = Relay::start(&options(&queue)).await;
    let pool = PgPool::connect_lazy_with(relayed);
    reopen(&mut queue, &pool).await;
    queue.push(&["hold"]).await;
    queue.start_worker();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let idle = tokio::spawn(
        Jobs::open(&pool)
            .await
            .unwrap()
            .job::<Do>("idle")
            .run_until(RunContext::new, stopped),
    );
    // By then each heartbeat has its connection.
    sleep(Duration::from_secs(6)).await;
    relay.silence();
    let since = queue.sql("SELECT now()::text").await.remove(0);
    drop(stop);
    timeout(LONG, idle).await.unwrap().unwrap();

    queue.push(&["fine"]).await;
    queue.reaches("Running 0, Done 1").await;
    let beats =
        format!("SELECT id FROM @workers WHERE worker_type = 'do' AND last_seen > '{since}'");
    until(async || !queue.sql(&beats).await.is_empty()).await;
    let outcome = order()
        .execute_in(RunContext::new().with(pool).with(queue.jobs.clone()))
        .await;
    assert!(outcome.unwrap().is_success());
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_run_whose_transaction_has_gone_silent_still_ends_and_is_undone() {
    let queue = Queue::new(Driver::Postgres).await;
    let (relay, relayed) = Relay::start(&options(&queue)).await;
    let order = script!(
        [relay] | cx | {
            cx.on_undo(task("refund"));
            relay.silence();
            fail!("out of stock")
        }
    );
    let order = order.under(Some(Transaction::new(PgPool::connect_lazy_with(relayed))));
    assert!(timeout(LONG, queue.run(order)).await.unwrap().is_failed());
    assert_eq!(queue.log.take(), "refund");
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn they_follow_the_pools_new_credentials_and_outlive_a_read_only_spell() {
    let mut queue = Queue::new(Driver::Postgres).await;
    let (old, new) = (new_role(&queue, "").await, new_role(&queue, "").await);
    let pool = PgPool::connect_lazy_with(options(&queue).username(&old));
    reopen(&mut queue, &pool).await;
    queue.start_worker();
    queue.push(&["fine"]).await;
    queue.reaches("Done 1").await;

    queue
        .database
        .pool
        .execute(format!(
            "ALTER ROLE {old} NOLOGIN; ALTER ROLE {new} SET default_transaction_read_only = on"
        ))
        .await;
    pool.set_connect_options(options(&queue).username(&new));
    disconnect(&queue, &old).await;
    queue.push(&["fine"]).await;
    sleep(Duration::from_secs(2)).await;
    assert_eq!(queue.states().await, "Done 1, Pending 0");
    queue.sql(&format!("ALTER ROLE {new} RESET ALL")).await;
    queue.reaches("Done 1, Done 1").await;
    until(async || queue.run(order()).await.is_success()).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_fence_for_another_queue_keeps_one_connection_when_it_has_opened() {
    let queue = Queue::new(Driver::Postgres).await;
    let role = new_role(&queue, "SUPERUSER").await;
    let pool = PgPool::connect_lazy_with(options(&queue).username(&role));
    let _fence = Fence::open(&pool).await.unwrap();
    holds_one_connection(&queue, &role).await;
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn at_the_servers_limit_orders_with_an_undo_still_go_through() {
    let mut queue = Queue::new(Driver::Postgres).await;
    let role = new_role(&queue, "CONNECTION LIMIT 4").await;
    let pool = PgPoolOptions::new()
        .max_connections(4)
        .connect_lazy_with(options(&queue).username(&role));
    reopen(&mut queue, &pool).await;
    holds_one_connection(&queue, &role).await;
    let slow = || {
        script!(|cx| {
            sleep(Duration::from_millis(500)).await;
            cx.on_undo_durably(task("refund")).await
        })
    };
    let (orders, mut saved) = (
        (0..4).map(|_| {
            slow().execute_in(
                RunContext::new()
                    .with(pool.clone())
                    .with(queue.jobs.clone()),
            )
        }),
        0,
    );
    let mut orders = futures_util::stream::FuturesUnordered::from_iter(orders);
    while saved < 2 {
        let outcome = futures_util::StreamExt::next(&mut orders)
            .await
            .expect("too few went through");
        saved += usize::from(outcome.is_ok_and(|outcome| outcome.is_success()));
    }
}

/// With `Jobs` in the context a transaction has a mark from its start, and otherwise from its first savepoint.
#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn lock_table_comes_before_the_snapshot() {
    let queue = Queue::new(Driver::Postgres).await;
    let strict = options(&queue).options([("default_transaction_isolation", "serializable")]);
    let layers = [
        Transaction::default().isolation(Isolation::RepeatableRead),
        Transaction::new(PgPool::connect_lazy_with(strict)),
    ];
    for (layer, has_jobs) in layers
        .iter()
        .flat_map(|layer| [(layer, true), (layer, false)])
    {
        let book = || {
            script!(|cx| {
                execute(cx, "LOCK TABLE notes; INSERT INTO notes SELECT 'seat' WHERE NOT EXISTS (SELECT FROM notes)").await?;
                sleep(Duration::from_millis(200)).await;
                Ok(())
            })
        };
        let cx = || {
            if has_jobs {
                queue.context()()
            } else {
                queue.database.context()
            }
        };
        for outcome in
            join_all((0..3).map(|_| book().under(Some(layer.clone())).execute_in(cx()))).await
        {
            outcome.unwrap().into_value().unwrap();
        }
        assert_eq!(queue.database.take_notes().await, ["seat"]);
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn a_live_transaction_never_expires_at_any_level() {
    let mut queue = Queue::new(Driver::Postgres).await;
    queue.start_worker();
    let slow = |level| {
        script!(|cx| {
            cx.on_undo_durably(task("refund")).await?;
            sleep(Duration::from_secs(2)).await;
            Ok(())
        })
        .under(Some(Transaction::default().isolation(level)))
    };
    let outcomes = join_all(
        [Isolation::ReadCommitted, Isolation::Serializable].map(|level| queue.run(slow(level))),
    )
    .await;
    assert!(outcomes.iter().all(|outcome| outcome.is_success()));
    assert_eq!(queue.recover().await, "");
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn open_leaves_the_applications_own_function_alone() {
    let pool = PgPool::connect(&new_postgres_database().await)
        .await
        .unwrap();
    let own = Pool::Postgres(pool.clone());
    own.execute(
        "CREATE FUNCTION generate_ulid() RETURNS text LANGUAGE sql AS $$ SELECT 'ours' $$;
        CREATE TABLE orders (id text DEFAULT generate_ulid())",
    )
    .await;
    Jobs::open(&pool).await.unwrap();
    assert_eq!(
        own.strings("INSERT INTO orders DEFAULT VALUES RETURNING id || generate_ulid()")
            .await,
        ["oursours"]
    );
}
