//! One file for each database library, and finding their pools in a context.

#[cfg(feature = "postgres")]
pub(crate) mod postgres;
#[cfg(feature = "rusqlite")]
pub(crate) mod rusqlite;
#[cfg(feature = "sqlite")]
mod sqlite;

use std::sync::Arc;

use super::driver::{Driver, Source};
use super::sql::SqlError;
use crate::{Flow, Halt, MissingValue, RunContext};

/// Finds one kind of pool in a context.
type Find = fn(&RunContext) -> Result<Arc<dyn Driver>, MissingValue>;

/// Each kind of pool, with its name and whether it serves sync tasks.
const KINDS: &[(&str, bool, Find)] = &[
    #[cfg(feature = "sqlite")]
    ("a `SqlitePool`", false, find::<sqlx::SqlitePool>),
    #[cfg(feature = "postgres")]
    ("a `PgPool`", false, find::<sqlx::PgPool>),
    #[cfg(feature = "rusqlite")]
    (
        "a `SharedConnection`",
        true,
        find::<self::rusqlite::SharedConnection>,
    ),
];

fn find<S: Source>(cx: &RunContext) -> Result<Arc<dyn Driver>, MissingValue> {
    // The answer of a run does not depend on the kinds of pool that its context lacks.
    cx.peek::<S>().ok_or(MissingValue::of::<S>())?;
    Ok(Arc::new(cx.require::<S>()?.clone()))
}

#[derive(Debug, thiserror::Error)]
#[error("it needs {0}, and {1}")]
struct NoPool(String, #[source] MissingValue);

/// The context's only pool for a sync task, which `is_blocking`, or for an async one.
pub(crate) fn from_context(cx: &RunContext, is_blocking: bool) -> Flow<Arc<dyn Driver>> {
    let kinds = || KINDS.iter().filter(move |kind| kind.1 == is_blocking);
    let names = |joint| Vec::from_iter(kinds().map(|kind| kind.0)).join(joint);
    let (mut found, mut missing) = (None, None);
    for (.., find) in kinds() {
        match find(cx) {
            Ok(_) if found.is_some() => {
                let both = names(" and ");
                return Err(format!(
                    "the context has both {both}: pick one with `Transaction::new(pool)`"
                )
                .into());
            }
            Ok(driver) => found = Some(driver),
            Err(error) => _ = missing.get_or_insert(error),
        }
    }
    found.ok_or_else(|| match missing {
        Some(missing) => NoPool(names(" or "), missing).into(),
        None => "no feature of cmdx's that is turned on has a database for this task".into(),
    })
}

/// What a run ends with for the error of a statement that commits by itself.
pub(crate) fn refusal_of(error: SqlError) -> Halt {
    #[cfg(feature = "__sqlx")]
    let error = match error.downcast() {
        Ok(own) => return super::pooled::pool::refusal(*own),
        Err(other) => other,
    };
    error.into()
}
