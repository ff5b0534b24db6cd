//! The number by which other connections find an open transaction. It ends with the transaction, so it cannot lead
//! to another run, even behind PgBouncer.
//!
//! It is an advisory lock. But above `READ COMMITTED` the query that takes one would also take the snapshot, before a
//! `LOCK TABLE` of the user's. So there it goes in the `application_name`, which needs no query.

use std::sync::{Arc, Mutex, Weak};

use sqlx::postgres::PgConnectOptions;
use sqlx::{Executor, PgConnection, PgPool, Row};

use crate::db::driver::{Isolation, Settings};
use crate::support::waiting::lock;

/// For the options of each pool, whether its transactions are above `READ COMMITTED` by default.
static IS_STRICT: Mutex<Vec<(Weak<PgConnectOptions>, bool)>> = Mutex::new(Vec::new());

fn is_strict_by_default(pool: &PgPool) -> Option<bool> {
    let (options, known) = (pool.connect_options(), lock(&IS_STRICT));
    let mut known = known.iter();
    known.find_map(|(other, is_strict)| {
        (other.as_ptr() == Arc::as_ptr(&options)).then_some(*is_strict)
    })
}

/// Asks the server, once for each pool.
pub(super) async fn learn_default_isolation(
    connection: &mut PgConnection,
    pool: &PgPool,
) -> sqlx::Result<()> {
    if is_strict_by_default(pool).is_none() {
        let rows = connection
            .fetch_all("SHOW default_transaction_isolation")
            .await?;
        let level: &str = rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0)?;
        let mut known = lock(&IS_STRICT);
        known.retain(|(options, _)| options.strong_count() > 0);
        known.push((
            Arc::downgrade(&pool.connect_options()),
            !level.starts_with("read "),
        ));
    }
    Ok(())
}

/// The statement that gives the open transaction this mark.
pub(super) fn set(mark: i64, pool: &PgPool, settings: Settings) -> String {
    let asked = settings
        .isolation
        .map(|level| level > Isolation::ReadCommitted);
    if asked.or_else(|| is_strict_by_default(pool)) == Some(false) {
        return format!("SELECT pg_catalog.pg_advisory_xact_lock({mark})");
    }
    let options = pool.connect_options();
    let own = options.get_application_name().unwrap_or_default();
    let own = own.replace(
        |c: char| !c.is_ascii_alphanumeric() && !"-_. ".contains(c),
        "?",
    );
    format!("SET LOCAL application_name = 'cmdx {mark}: {own}'")
}

/// A query for the processes whose `application_name` has this mark, which is an expression.
fn named(mark: &str) -> String {
    format!(
        "SELECT pid FROM pg_catalog.pg_stat_activity WHERE starts_with(application_name, 'cmdx ' || {mark} || ':')"
    )
}

/// A condition that no open transaction has this mark, which is an expression.
pub(crate) fn is_free(mark: &str) -> String {
    format!(
        "pg_catalog.pg_try_advisory_xact_lock_shared({mark}) AND NOT EXISTS ({})",
        named(mark)
    )
}

/// The statement that ends what the transaction with this mark is running.
pub(super) fn cancel(mark: i64) -> String {
    format!(
        "SELECT pg_cancel_backend(pid) FROM ({} UNION SELECT pid FROM pg_locks WHERE locktype = 'advisory' \
         AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = {mark}) AS marked",
        named(&mark.to_string())
    )
}
