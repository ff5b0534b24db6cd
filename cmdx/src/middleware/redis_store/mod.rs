//! [`RedisStore`].

mod hang;
pub(super) mod names;

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{Client, Cmd, Connection, FromRedisValue, RedisError, RedisResult};

use crate::support::waiting::lock;
use crate::{MissingValue, RunContext};
use futures_util::future::BoxFuture;
use hang::Hang;

const MAX_IDLE: usize = 16;

/// Connections to one Redis server, for [`RateLimit`](super::RateLimit) and
/// [`Cache`](super::Cache). Clones share them.
///
/// Both use the one in the context, unless they are told `in_process()` or given one with `redis(store)`.
///
/// It connects on first use, and again once a connection has broken. Connecting and each command
/// give up after one second by default. After that, runs wait at most 25 ms, until a thread that
/// keeps asking finds the server answering again. Async tasks need a tokio runtime for it.
///
/// For a `rediss://` URL, turn on TLS in your own dependency on the same `redis` release:
/// `redis = { version = "1", features = ["tokio-rustls-comp"] }`, with a rustls crypto provider.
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
    shared: Arc<Connections>,
    timeout: Duration,
}

struct Connections {
    client: Client,
    server: u64,
    idle: Mutex<Vec<Connection>>,
    /// A sync run holds this while it connects.
    connecting: Mutex<()>,
    /// The connection that async runs share, which connects again by itself.
    manager: Mutex<Option<ConnectionManager>>,
    hang: Arc<Hang>,
}

impl RedisStore {
    /// Uses this client.
    pub fn new(client: Client) -> Self {
        let info = client.get_connection_info();
        let place = (info.addr().to_string(), info.redis_settings().db());
        let shared = Connections {
            server: BuildHasherDefault::<DefaultHasher>::new().hash_one(place),
            client,
            idle: Mutex::default(),
            connecting: Mutex::default(),
            manager: Mutex::default(),
            hang: Arc::default(),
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

    /// An address that only this store and its clones have.
    pub(super) fn address(&self) -> usize {
        Arc::as_ptr(&self.shared).addr()
    }

    /// A number that all stores for one database of one server have.
    pub(super) fn server(&self) -> u64 {
        self.shared.server
    }

    /// Runs the command. Unless it `may_await`, it blocks and is ready at once.
    pub(super) async fn ask<V: FromRedisValue + Send>(
        &self,
        command: &Cmd,
        may_await: bool,
    ) -> RedisResult<V> {
        match may_await {
            true => self.query_async(command).await,
            false => self.query(command),
        }
    }

    fn query<V: FromRedisValue>(&self, command: &Cmd) -> RedisResult<V> {
        self.shared.hang.check(self.timeout)?;
        let idle = || lock(&self.shared.idle).pop();
        match idle().map(|kept| self.send(kept, command)) {
            Some(Err(error)) if is_stale(&error) => lock(&self.shared.idle).clear(),
            Some(result) => return result,
            None => {}
        }
        let connection = {
            let _turn = lock(&self.shared.connecting);
            self.shared.hang.check(Duration::ZERO)?;
            let connect = || self.shared.client.get_connection_with_timeout(self.timeout);
            idle()
                .map_or_else(connect, Ok)
                .inspect_err(|error| self.note(error))?
        };
        self.send(connection, command)
    }

    fn send<V: FromRedisValue>(&self, mut connection: Connection, command: &Cmd) -> RedisResult<V> {
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        let result = command
            .query(&mut connection)
            .inspect_err(|error| self.note(error));
        let mut idle = lock(&self.shared.idle);
        if idle.len() < MAX_IDLE && !result.as_ref().is_err_and(spoils_connection) {
            idle.push(connection);
        }
        result
    }

    /// Boxed, or the client's deep future would count against every chain's depth limit.
    fn query_async<'a, V: FromRedisValue + Send>(
        &'a self,
        command: &'a Cmd,
    ) -> BoxFuture<'a, RedisResult<V>> {
        Box::pin(async move {
            if tokio::runtime::Handle::try_current().is_err() {
                return Err(std::io::Error::other(
                    "an async task needs a tokio runtime to reach Redis",
                )
                .into());
            }
            self.shared.hang.check_async(self.timeout).await?;
            let was_kept = lock(&self.shared.manager).is_some();
            let result = match self.send_async(command).await {
                Err(error) if was_kept && is_stale(&error) => self.send_async(command).await,
                result => result,
            };
            result.inspect_err(|error| self.note(error))
        })
    }

    async fn send_async<V: FromRedisValue>(&self, command: &Cmd) -> RedisResult<V> {
        let mut manager = self.manager()?;
        let answer = tokio::time::timeout(self.timeout, command.query_async(&mut manager)).await;
        let result = answer.unwrap_or_else(|late| Err(std::io::Error::from(late).into()));
        // The manager would keep a connection that has gone silent, or whose server is now a replica.
        if result.as_ref().is_err_and(spoils_connection) {
            *lock(&self.shared.manager) = None;
        }
        result
    }

    fn manager(&self) -> RedisResult<ConnectionManager> {
        let mut slot = lock(&self.shared.manager);
        if let Some(manager) = &*slot {
            return Ok(manager.clone());
        }
        // Each command has its own store's time limit, which covers connecting too.
        let config = ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let manager = ConnectionManager::new_lazy_with_config(self.shared.client.clone(), config)?;
        Ok(slot.insert(manager).clone())
    }

    fn note(&self, error: &RedisError) {
        if error.is_timeout() {
            self.shared.hang.begin(&self.shared.client, self.timeout);
        }
    }
}

/// A server's error reply leaves the connection sound. After a failover, though, only a new one
/// can reach the new primary.
fn spoils_connection(error: &RedisError) -> bool {
    // Redis 6 wraps the error of a script's command in an `ERR`.
    let is_wrapped = error.detail().is_some_and(|text| text.contains("READONLY"));
    let is_read_only = error.code() == Some("READONLY") || is_wrapped;
    error.is_io_error() || error.is_unrecoverable_error() || is_read_only
}

/// A kept connection that the server has since closed, so a new one is worth a try.
fn is_stale(error: &RedisError) -> bool {
    error.is_io_error() && !error.is_timeout()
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
    /// The context's store if it has one, and otherwise the process.
    #[default]
    Anywhere,
    Process,
    Redis(RedisStore),
    RedisInContext,
}

impl Location {
    pub(super) fn redis(&self, cx: &RunContext) -> Result<Option<RedisStore>, MissingValue> {
        match self {
            Self::Anywhere => Ok(cx.peek().cloned()),
            Self::Process => Ok(None),
            Self::Redis(store) => Ok(Some(store.clone())),
            Self::RedisInContext => cx.require().cloned().map(Some),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::spoils_connection;

    #[test]
    fn a_replicas_refusal_is_recognised_inside_the_error_of_a_redis_6_script() {
        let spoils = |reply: &str| {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
            spoils_connection(&value.extract_error().unwrap_err())
        };
        let script =
            "ERR Error running script (call to f_0a1b): @user_script:2: @user_script: 2: -";
        assert!(spoils(&format!(
            "{script}READONLY You can't write against a read only replica."
        )));
        assert!(!spoils(&format!("{script}OOM command not allowed")));
    }
}
