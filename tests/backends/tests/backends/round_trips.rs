//! How often an operation waits for Postgres. `docs/performance.md` has these counts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use cmdx::middleware::{Idempotent, Timeout, Transaction};
use cmdx::prelude::*;
use sqlx::PgPool;
use sqlx::postgres::PgPoolOptions;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::databases::{Database, Driver, Pool, execute, note};

/// Passes one connection on, and counts each time that the client speaks after an answer. It shares
/// the client's thread, so statements that are sent with no wait between them count as one.
async fn relay(
    listener: TcpListener,
    server: (String, u16),
    trips: Arc<AtomicU32>,
) -> std::io::Result<()> {
    let (mut client, mut server) = (
        listener.accept().await?.0,
        TcpStream::connect(server).await?,
    );
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut request, mut answer, mut was_answered) = ([0; 8192], [0; 8192], true);
    loop {
        tokio::select! {
            biased;
            length = client.read(&mut request) => {
                let length @ 1.. = length? else { return Ok(()) };
                trips.fetch_add(u32::from(std::mem::take(&mut was_answered)), SeqCst);
                server.write_all(&request[..length]).await?;
            }
            length = server.read(&mut answer) => {
                was_answered = true;
                client.write_all(&answer[..length?]).await?;
            }
        }
    }
}

#[task]
struct Remote;

#[task]
impl Remote {
    register!(retry, limit: 2);
    async fn work(&mut self) {}
}

#[task]
struct Order {
    key: Option<u64>,
    steps: u32,
}

#[task]
impl Order {
    register!(middleware, Transaction);
    register!(middleware, Idempotent, with: |task| Idempotent::optional_key(task.key).shared());
    register!(middleware, Timeout::secs(60));

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        execute(cx, note("first")).await?;
        for _ in 0..self.steps {
            cx.step_async(Remote).await?;
        }
        if self.key.is_some() {
            execute(cx, note("last")).await
        } else {
            Ok(())
        }
    }
}

async fn idle(pool: &PgPool) {
    while pool.num_idle() == 0 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

#[tokio::test]
#[ignore = "needs Postgres at CMDX_POSTGRES_URL"]
async fn an_operation_takes_this_many() {
    let database = Database::with_keys(Driver::Postgres, 1).await;
    let Pool::Postgres(direct) = &database.pool else {
        unreachable!()
    };
    let (options, trips) = (
        (*direct.connect_options()).clone(),
        Arc::<AtomicU32>::default(),
    );
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let relayed = options
        .clone()
        .host("127.0.0.1")
        .port(listener.local_addr().unwrap().port());
    tokio::spawn(relay(
        listener,
        (options.get_host().into(), options.get_port()),
        trips.clone(),
    ));
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy_with(relayed);

    for (has_key, steps, expected) in [(false, 0, 6), (true, 0, 8), (true, 2, 10), (true, 9, 10)] {
        // The first run prepares the statements, and the second waits for the look at expired keys.
        for _ in 0..3 {
            trips.store(0, SeqCst);
            let cx = RunContext::new()
                .with(pool.clone())
                .with(Pool::Postgres(pool.clone()));
            let order = Order {
                key: has_key.then(|| fastrand::u64(..)),
                steps,
            };
            order.execute_in(cx).await.unwrap().into_value().unwrap();
            idle(&pool).await;
        }
        assert_eq!(trips.load(SeqCst), expected, "{steps} steps");
    }
}
