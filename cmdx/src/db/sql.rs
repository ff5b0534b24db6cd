//! Statements and their results, in a form that every driver takes.

use crate::ending::cause::DynError;

/// The driver's own error, which a caller that knows the driver can downcast.
pub(crate) type SqlError = Box<DynError>;

/// Keeps two processes that both find a table missing on Postgres from colliding. Its number spells "cmdx".
pub(crate) const SETUP_LOCK: &str = "SELECT pg_advisory_xact_lock(1668113528)";

/// The kind of SQL that a database speaks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    Postgres,
    Sqlite,
}

impl Dialect {
    /// A condition that an index can serve: the column's value is among the strings of a JSON array.
    pub(crate) fn is_in(self, column: &str, array: &str) -> String {
        match self {
            // With `IN`, the planner expects a hundred strings, and so prefers to read the whole table.
            Self::Postgres => {
                format!("{column} = ANY (ARRAY(SELECT jsonb_array_elements_text({array}::jsonb)))")
            }
            Self::Sqlite => format!("{column} IN (SELECT value FROM json_each({array}))"),
        }
    }

    /// A table named `item` with a `value` for each string of a JSON array.
    pub(crate) fn strings(self, array: &str) -> String {
        match self {
            Self::Postgres => format!("jsonb_array_elements_text({array}::jsonb) AS item (value)"),
            Self::Sqlite => format!("json_each({array}) AS item"),
        }
    }
}

/// A value that is bound to a statement.
#[derive(Clone)]
pub(crate) enum Argument {
    Text(Option<String>),
    Number(i64),
    Bytes(Vec<u8>),
}

impl Argument {
    /// The strings as a JSON array, which every database can take apart.
    pub(crate) fn list<S: AsRef<str>>(items: impl IntoIterator<Item = S>) -> Self {
        let items = items.into_iter().map(|item| item.as_ref().to_owned());
        Self::Text(Some(serde_json::Value::from_iter(items).to_string()))
    }
}

impl From<&str> for Argument {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.to_owned()))
    }
}

impl From<i64> for Argument {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

/// SQL that holds no text of a user's, with the values of its `$1`, `$2` and so on.
pub(crate) struct Statement(pub(crate) String, pub(crate) Vec<Argument>);

/// What a statement that commits by itself needs of its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// It must reach the primary server, and what it writes must be on disk when it returns, whatever the
    /// connection's settings.
    Durable,
}

/// One row of a result, whose columns are all text or bytes. `NULL` is read as empty.
pub(crate) struct Columns(pub(super) Vec<Vec<u8>>);

impl Columns {
    pub(crate) fn bytes(&self, column: usize) -> &[u8] {
        self.0.get(column).map_or(&[], Vec::as_slice)
    }

    /// The number that a column spells, or zero.
    pub(crate) fn number<N: std::str::FromStr + Default>(&self, column: usize) -> N {
        self.text(column).parse().unwrap_or_default()
    }

    pub(crate) fn text(&self, column: usize) -> String {
        String::from_utf8_lossy(self.bytes(column)).into_owned()
    }
}
