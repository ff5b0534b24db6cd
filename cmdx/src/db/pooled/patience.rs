//! Time limits for cmdx's own statements, since a server that has vanished never answers.

use std::io;
use std::time::Duration;

/// How long the answer to one of cmdx's own statements is waited for.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// The same for a commit or a migration, which may have real work to do.
pub(crate) const LONG_PATIENCE: Duration = Duration::from_secs(300);

/// The statement's result, or an error once the limit has passed. The caller must then close the connection.
pub(crate) async fn within<V, E: From<sqlx::Error>>(
    limit: Duration,
    statement: impl Future<Output = Result<V, E>>,
) -> Result<V, E> {
    tokio::time::timeout(limit, statement)
        .await
        .unwrap_or_else(|_| {
            let why = format!("the database gave no answer within {limit:.0?}");
            Err(sqlx::Error::Io(io::Error::new(io::ErrorKind::TimedOut, why)).into())
        })
}

/// Whether this is the error of [`within`].
pub(crate) fn is_silence(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(error) if error.kind() == io::ErrorKind::TimedOut)
}
