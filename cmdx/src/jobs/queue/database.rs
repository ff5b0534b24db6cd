//! Running a statement on either database.

use sqlx::{AssertSqlSafe, Row as _};

use super::dialect::Dialect;
#[cfg(feature = "apalis-postgres")]
use super::dialect::POSTGRES;
#[cfg(feature = "apalis-sqlite")]
use super::dialect::SQLITE;
#[cfg(feature = "apalis-sqlite")]
use crate::middleware::writer_queue::take_turn;

/// A value that is bound to a statement.
#[derive(Clone)]
pub(super) enum Argument {
    Text(Option<String>),
    Number(i64),
    Bytes(Vec<u8>),
}

impl Argument {
    /// The strings as a JSON array, which both databases can take apart.
    pub(super) fn list<S: AsRef<str>>(items: impl IntoIterator<Item = S>) -> Self {
        let items = items.into_iter().map(|item| item.as_ref().to_owned());
        Self::Text(Some(serde_json::Value::from_iter(items).to_string()))
    }
}

impl From<&str> for Argument {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.to_owned()))
    }
}

/// SQL that holds no text of a user's, with the values of its `$1`, `$2` and so on.
pub(super) struct Statement(pub(super) String, pub(super) Vec<Argument>);

/// A row whose columns are all text or bytes. `NULL` is read as empty.
pub(super) struct Row(Vec<Vec<u8>>);

impl Row {
    pub(super) fn bytes(&self, column: usize) -> &[u8] {
        self.0.get(column).map_or(&[], Vec::as_slice)
    }

    pub(super) fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(self.bytes(column)).into_owned()
    }
}

/// Runs a [`Statement`]. It is a macro, since the bounds of a generic function would be longer than it.
macro_rules! fetch {
    ($executor:expr, $statement:expr) => {{
        let mut query = sqlx::query(AssertSqlSafe($statement.0));
        for argument in $statement.1 {
            query = match argument {
                Argument::Text(text) => query.bind(text),
                Argument::Number(number) => query.bind(number),
                Argument::Bytes(bytes) => query.bind(bytes),
            };
        }
        let mut rows = Vec::new();
        for row in query.fetch_all($executor).await? {
            let columns = (0..row.len()).map(|index| row.try_get_unchecked(index));
            let columns = columns.map(|column| column.map(Option::unwrap_or_default));
            rows.push(Row(columns.collect::<sqlx::Result<_>>()?));
        }
        Ok(rows)
    }};
}

/// The connection of an open transaction.
pub(super) enum Connection<'a> {
    #[cfg(feature = "apalis-sqlite")]
    Sqlite(&'a mut sqlx::SqliteConnection),
    #[cfg(feature = "apalis-postgres")]
    Postgres(&'a mut sqlx::PgConnection),
}

impl Connection<'_> {
    pub(super) fn dialect(&self) -> &'static Dialect {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite(_) => &SQLITE,
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(_) => &POSTGRES,
        }
    }

    pub(super) async fn run(&mut self, statement: Statement) -> sqlx::Result<Vec<Row>> {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite(connection) => fetch!(&mut **connection, statement),
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(connection) => fetch!(&mut **connection, statement),
        }
    }
}

/// A pool whose statements each commit by themselves.
#[derive(Clone)]
pub(super) enum Database {
    #[cfg(feature = "apalis-sqlite")]
    Sqlite {
        pool: sqlx::SqlitePool,
        /// The pool among whose transactions each write takes its turn.
        writers: sqlx::SqlitePool,
        is_in_memory: bool,
    },
    #[cfg(feature = "apalis-postgres")]
    Postgres(sqlx::PgPool),
}

/// A pool with the same settings and hooks, which connects on first use.
pub(super) fn twin<DB: sqlx::Database>(pool: &sqlx::Pool<DB>, size: u32) -> sqlx::Pool<DB> {
    let options = pool
        .options()
        .clone()
        .min_connections(0)
        .max_connections(size);
    options.connect_lazy_with((*pool.connect_options()).clone())
}

impl Database {
    pub(super) fn dialect(&self) -> &'static Dialect {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite { .. } => &SQLITE,
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(_) => &POSTGRES,
        }
    }

    /// Whether only this pool is sure to reach the database.
    pub(super) fn is_in_memory(&self) -> bool {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite { is_in_memory, .. } => *is_in_memory,
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(_) => false,
        }
    }

    /// The same database through a connection of its own, which waits for nothing on another runtime.
    pub(super) fn apart(&self) -> Self {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite { pool, .. } => {
                let pool = twin(pool, 1);
                Self::Sqlite {
                    writers: pool.clone(),
                    pool,
                    is_in_memory: false,
                }
            }
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(pool) => Self::Postgres(twin(pool, 1)),
        }
    }

    pub(super) async fn read(&self, statement: Statement) -> sqlx::Result<Vec<Row>> {
        match self {
            #[cfg(feature = "apalis-sqlite")]
            Self::Sqlite { pool, .. } => fetch!(pool, statement),
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(pool) => fetch!(pool, statement),
        }
    }

    pub(super) async fn write(&self, statement: Statement) -> sqlx::Result<Vec<Row>> {
        #[cfg(feature = "apalis-sqlite")]
        let _turn = match self {
            Self::Sqlite { writers, .. } => Some(take_turn(writers).await?),
            #[cfg(feature = "apalis-postgres")]
            Self::Postgres(_) => None,
        };
        self.read(statement).await
    }
}
