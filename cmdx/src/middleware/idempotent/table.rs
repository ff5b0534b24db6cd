//! Making the table of idempotency keys.

use crate::db::driver::Driver;
use crate::db::sql::{Access, Dialect, SqlError, Statement};

const CREATE: &str = "CREATE TABLE IF NOT EXISTS cmdx_idempotency (
            scope TEXT NOT NULL,
            key TEXT NOT NULL,
            digest TEXT NOT NULL,
            result TEXT,
            expires_at BIGINT NOT NULL,
            PRIMARY KEY (scope, key)
        );
        CREATE INDEX IF NOT EXISTS cmdx_idempotency_expiry ON cmdx_idempotency (expires_at)";

/// Whether the table and its index are where they would be made, or the table is in sight and the
/// role could make no other. Even `CREATE INDEX IF NOT EXISTS` would wait for every open writer.
const EXISTS: &str = "SELECT '' WHERE to_regclass('cmdx_idempotency') IS NOT NULL AND (
    to_regclass(quote_ident(current_schema()) || '.cmdx_idempotency_expiry') IS NOT NULL
    OR NOT has_schema_privilege(current_schema(), 'CREATE'))";

/// Keeps two processes that both find the table missing from colliding. The number spells "cmdx".
const LOCK: &str = "SELECT pg_advisory_xact_lock(1668113528);";

/// Makes the table, unless it is there.
pub(super) async fn create(driver: &dyn Driver) -> Result<(), SqlError> {
    let lock = match driver.dialect() {
        Dialect::Postgres
            if !driver
                .query(Statement(EXISTS.into(), Vec::new()), Access::Read)
                .await?
                .is_empty() =>
        {
            return Ok(());
        }
        Dialect::Postgres => LOCK,
        Dialect::Sqlite => "",
    };
    driver.run_script([lock, CREATE].concat()).await
}
