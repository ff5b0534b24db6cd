//! Making the table of idempotency keys.

use crate::db::driver::Driver;
use crate::db::sql::{Access, Dialect, SETUP_LOCK, SqlError, Statement};
use crate::support::log::log;

const CREATE: &str = "CREATE TABLE IF NOT EXISTS cmdx_idempotency (
            scope TEXT NOT NULL,
            key TEXT NOT NULL,
            digest TEXT NOT NULL,
            result TEXT,
            expires_at BIGINT NOT NULL,
            owner TEXT,
            PRIMARY KEY (scope, key)
        );
        CREATE INDEX IF NOT EXISTS cmdx_idempotency_expiry ON cmdx_idempotency (expires_at)";

/// Whether the table and its index are where they would be made, or the table is in sight and the
/// role could make no other. Even `CREATE INDEX IF NOT EXISTS` would wait for every open writer.
const EXISTS: &str = "SELECT '' WHERE to_regclass('cmdx_idempotency') IS NOT NULL AND (
    to_regclass(quote_ident(current_schema()) || '.cmdx_idempotency_expiry') IS NOT NULL
    OR NOT has_schema_privilege(current_schema(), 'CREATE'))";

/// Makes the table, unless it is there, and adds what one of an earlier release lacks.
pub(super) async fn create(driver: &dyn Driver) -> Result<(), SqlError> {
    match driver.dialect() {
        Dialect::Postgres if holds(driver, EXISTS).await? => {}
        Dialect::Postgres => driver.run_script(format!("{SETUP_LOCK}; {CREATE}")).await?,
        Dialect::Sqlite => driver.run_script(CREATE.into()).await?,
    }
    let (has_owner, add_owner) = match driver.dialect() {
        // While the change waits for its lock, every writer waits behind it.
        Dialect::Postgres => (
            "SELECT '' FROM pg_attribute WHERE attrelid = 'cmdx_idempotency'::regclass AND attname = 'owner'",
            "SET LOCAL lock_timeout = '1s'; ALTER TABLE cmdx_idempotency ADD COLUMN IF NOT EXISTS owner TEXT",
        ),
        Dialect::Sqlite => (
            "SELECT '' FROM pragma_table_info('cmdx_idempotency') WHERE name = 'owner'",
            "ALTER TABLE cmdx_idempotency ADD COLUMN owner TEXT",
        ),
    };
    if !holds(driver, has_owner).await?
        && let Err(error) = driver.run_script(add_owner.into()).await
        && !holds(driver, has_owner).await?
    {
        log!(
            WARN,
            "`Saga` cannot have idempotency keys until `cmdx_idempotency` has the column `owner`: {error}"
        );
    }
    Ok(())
}

async fn holds(driver: &dyn Driver, sql: &str) -> Result<bool, SqlError> {
    Ok(!driver
        .query(Statement(sql.into(), Vec::new()), Access::Read)
        .await?
        .is_empty())
}
