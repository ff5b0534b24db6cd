//! [`RedisStore`].

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, Connection, FromRedisValue, RedisError, RedisResult,
};

use crate::{MissingValue, RunContext};

const MAX_IDLE: usize = 16;

/// Connections to one Redis server, for [`RateLimit`](super::RateLimit) and
/// [`Cache`](super::Cache). Clones share them.
///
/// It connects on first use, and again after any error. Connecting and each command give up after
/// one second by default. Async tasks need a tokio runtime for it.
///
/// Needs the `redis` feature.
///
/// ```
/// use cmdx::RunContext;
/// use cmdx::middleware::RedisStore;
///
/// let store = RedisStore::open("redis://localhost")?;
/// let cx = RunContext::new().with(store.clone());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct RedisStore {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    client: Client,
    idle: Mutex<Vec<Connection>>,
    multiplexed: Mutex<Option<MultiplexedConnection>>,
}

impl RedisStore {
    /// Uses this client.
    pub fn new(client: Client) -> Self {
        let shared = Shared {
            client,
            idle: Mutex::default(),
            multiplexed: Mutex::default(),
        };
        Self {
            shared: Arc::new(shared),
            timeout: Duration::from_secs(1),
        }
    }

    /// Uses the server at this URL. It does not connect yet.
    ///
    /// # Errors
    /// If the URL is malformed.
    pub fn open(url: &str) -> RedisResult<Self> {
        Client::open(url).map(Self::new)
    }

    /// How long connecting, and each command, may take; at least a millisecond.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self {
            timeout: timeout.max(Duration::from_millis(1)),
            ..self
        }
    }

    pub(super) fn query<V: FromRedisValue>(&self, command: &Cmd) -> RedisResult<V> {
        let send = |mut connection: Connection| {
            connection.set_read_timeout(Some(self.timeout))?;
            connection.set_write_timeout(Some(self.timeout))?;
            let reply = command.query(&mut connection)?;
            let mut idle = lock(&self.shared.idle);
            if idle.len() < MAX_IDLE {
                idle.push(connection);
            }
            Ok(reply)
        };
        let kept = lock(&self.shared.idle).pop();
        match kept.map(send) {
            Some(Err(error)) if is_stale(&error) => lock(&self.shared.idle).clear(),
            Some(result) => return result,
            None => {}
        }
        send(
            self.shared
                .client
                .get_connection_with_timeout(self.timeout)?,
        )
    }

    pub(super) async fn query_async<V: FromRedisValue>(&self, command: &Cmd) -> RedisResult<V> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(std::io::Error::other(
                "an async task needs a tokio runtime to reach Redis",
            )
            .into());
        }
        let kept = lock(&self.shared.multiplexed).clone();
        if let Some(connection) = kept {
            match self.send_async(connection, command).await {
                Err(error) if is_stale(&error) => {}
                result => return result,
            }
        }
        let config = AsyncConnectionConfig::new().set_connection_timeout(Some(self.timeout));
        let connection = self
            .shared
            .client
            .get_multiplexed_async_connection_with_config(&config)
            .await?;
        *lock(&self.shared.multiplexed) = Some(connection.clone());
        self.send_async(connection, command).await
    }

    async fn send_async<V: FromRedisValue>(
        &self,
        mut connection: MultiplexedConnection,
        command: &Cmd,
    ) -> RedisResult<V> {
        connection.set_response_timeout(self.timeout);
        let result = command.query_async(&mut connection).await;
        result.inspect_err(|_| *lock(&self.shared.multiplexed) = None)
    }
}

/// A kept connection that the server has since closed, so a new one is worth a try.
fn is_stale(error: &RedisError) -> bool {
    error.is_io_error() && !error.is_timeout()
}

fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl From<Client> for RedisStore {
    fn from(client: Client) -> Self {
        Self::new(client)
    }
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

/// Where a middleware keeps its state.
#[derive(Clone, Debug, Default)]
pub(super) enum Location {
    #[default]
    Process,
    Redis(RedisStore),
    RedisInContext,
}

impl Location {
    pub(super) fn redis(&self, cx: &RunContext) -> Result<Option<RedisStore>, MissingValue> {
        match self {
            Self::Process => Ok(None),
            Self::Redis(store) => Ok(Some(store.clone())),
            Self::RedisInContext => cx.require().cloned().map(Some),
        }
    }
}
