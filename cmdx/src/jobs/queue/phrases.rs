//! The parts of the queue's SQL that differ between databases.

use std::time::Duration;

use crate::db::sql::Dialect;

/// The names and expressions of one database. Each table's name carries its schema, so that neither a
/// `search_path` nor a temporary table hides it.
pub(super) struct Phrases {
    pub(super) jobs: &'static str,
    pub(super) workers: &'static str,
    pub(super) markers: &'static str,
    pub(super) now: &'static str,
    /// The value of the column `metadata` that apalis reads as empty.
    pub(super) no_metadata: &'static str,
    /// Ends an `INSERT … SELECT` so that its commit is on disk, whatever the session's settings.
    pub(super) durably: &'static str,
    /// A query for the ids of at most `$3` jobs that are due on the queues in the JSON array `$2`.
    pub(super) due: &'static str,
    /// The time that is so many milliseconds from now. A time in the future is never rounded down.
    pub(super) after: fn(&str) -> String,
    /// A condition that an index can serve: the column's value is among the strings of a JSON array.
    pub(super) is_in: fn(&str, &str) -> String,
    /// A table named `item` with a `value` for each string of a JSON array.
    pub(super) strings: fn(&str) -> String,
    /// The same for an array of objects.
    pub(super) objects: fn(&str) -> String,
}

impl Phrases {
    pub(super) fn of(dialect: Dialect) -> &'static Self {
        match dialect {
            Dialect::Postgres => &POSTGRES,
            Dialect::Sqlite => &SQLITE,
        }
    }
}

/// A delay for [`Phrases::after`], cut to a thousand years so that every database can add it.
pub(super) fn milliseconds(delay: Duration) -> i64 {
    const LONGEST: u128 = 1000 * 365 * 24 * 3600 * 1000;
    delay.as_nanos().div_ceil(1_000_000).min(LONGEST) as i64
}

/// apalis keeps times in whole seconds here.
static SQLITE: Phrases = Phrases {
    jobs: "main.Jobs",
    workers: "main.Workers",
    markers: "main.cmdx_undo_markers",
    now: "unixepoch()",
    no_metadata: "'{}'",
    durably: "WHERE true",
    due: "SELECT due.id FROM json_each($2) AS queue
        CROSS JOIN (SELECT 'Pending' AS name UNION ALL SELECT 'Failed') AS state
        CROSS JOIN main.Jobs AS due
        WHERE due.rowid IN (
            SELECT rowid FROM main.Jobs WHERE job_type = queue.value AND status = state.name
            AND run_at <= unixepoch() AND (status = 'Pending' OR attempts < max_attempts)
            ORDER BY run_at LIMIT $3)
        ORDER BY due.run_at, due.rowid LIMIT $3",
    after: |delay| {
        format!(
            "CASE WHEN {delay} > 0 THEN CAST(unixepoch('subsec') + {delay} / 1000.0 AS INTEGER) + 1
            ELSE unixepoch() + {delay} / 1000 END"
        )
    },
    is_in: |column, array| format!("{column} IN (SELECT value FROM json_each({array}))"),
    strings: |array| format!("json_each({array}) AS item"),
    objects: |array| format!("json_each({array}) AS item"),
};

/// A job with no delay is due from the start of its transaction, since only then does apalis notify.
static POSTGRES: Phrases = Phrases {
    jobs: "apalis.jobs",
    workers: "apalis.workers",
    markers: "apalis.cmdx_undo_markers",
    now: "now()",
    no_metadata: "''",
    durably: "WHERE CASE current_setting('synchronous_commit')
        WHEN 'off' THEN set_config('synchronous_commit', 'on', true) = 'on' ELSE true END",
    due: "SELECT due.id FROM jsonb_array_elements_text($2::jsonb) AS queue (value),
        (VALUES ('Pending'), ('Failed')) AS state (name),
        LATERAL (
            SELECT id, run_at FROM apalis.jobs WHERE job_type = queue.value AND status = state.name
            AND run_at <= now() AND (status = 'Pending' OR attempts < max_attempts)
            ORDER BY run_at LIMIT $3 FOR UPDATE SKIP LOCKED) AS due
        ORDER BY due.run_at LIMIT $3",
    after: |delay| {
        format!(
            "CASE WHEN {delay} = 0 THEN now()
            ELSE clock_timestamp() + {delay} * interval '1 millisecond' END"
        )
    },
    // With `IN`, the planner expects a hundred strings, and so prefers to read the whole table.
    is_in: |column, array| {
        format!("{column} = ANY (ARRAY(SELECT jsonb_array_elements_text({array}::jsonb)))")
    },
    strings: |array| format!("jsonb_array_elements_text({array}::jsonb) AS item (value)"),
    objects: |array| format!("jsonb_array_elements({array}::jsonb) AS item (value)"),
};
