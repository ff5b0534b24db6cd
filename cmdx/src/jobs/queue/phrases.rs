//! The parts of the queue's SQL that differ between databases.

use std::time::Duration;

use crate::db::sql::Dialect;

/// The names and expressions of one database. Each table's name carries its schema, so that neither a
/// `search_path` nor a temporary table hides it.
pub(super) struct Phrases {
    pub(super) jobs: &'static str,
    pub(super) workers: &'static str,
    pub(super) now: &'static str,
    /// The `run_at` of a job that is to run alone, which is the first second of 1970.
    pub(super) alone: &'static str,
    /// The value of the column `metadata` that apalis reads as empty.
    pub(super) no_metadata: &'static str,
    /// A query for the ids of at most `$3` waiting jobs whose `run_at` meets a condition. It takes them from the queues
    /// in the JSON array `$2` in turn.
    pub(super) due: fn(&str) -> String,
    /// The time that is so many milliseconds from now. A time in the future is never rounded down.
    pub(super) after: fn(&str) -> String,
    /// The milliseconds from now to a time, as text.
    pub(super) until: fn(&str) -> String,
    /// A time that is so many milliseconds after another, in whole seconds where no more are kept.
    pub(super) plus: fn(&str, &str) -> String,
    /// A table named `item` with a `value` for each object of a JSON array.
    pub(super) objects: fn(&str) -> String,
    /// Text as the type of the column `last_result`.
    pub(super) json: fn(&str) -> String,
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

/// The two numbers of the advisory lock that keeps a waiting `unique` job from starting, while a transaction that has
/// left out a twin of it is open. Keys share 1,024 locks, since a server can hold only so many.
pub(super) fn unique_lock(key: &str) -> String {
    format!("1668113528, hashtext(right({key}, 64)) & 1023")
}

/// apalis keeps times in whole seconds here.
static SQLITE: Phrases = Phrases {
    jobs: "main.Jobs",
    workers: "main.Workers",
    now: "unixepoch()",
    alone: "1",
    no_metadata: "'{}'",
    due: |is_due| {
        format!(
            "SELECT due.id FROM json_each($2) AS queue
            CROSS JOIN (SELECT 'Pending' AS name UNION ALL SELECT 'Failed') AS state
            CROSS JOIN main.Jobs AS due
            WHERE due.rowid IN (
                SELECT rowid FROM main.Jobs WHERE job_type = queue.value AND status = state.name
                AND {is_due} AND (status = 'Pending' OR attempts < max_attempts)
                ORDER BY run_at LIMIT $3)
            ORDER BY row_number() OVER (PARTITION BY queue.key ORDER BY due.run_at, due.rowid), queue.key LIMIT $3"
        )
    },
    after: |delay| {
        format!(
            "CASE WHEN {delay} > 0 THEN CAST(unixepoch('subsec') + {delay} / 1000.0 AS INTEGER) + 1
            ELSE unixepoch() + {delay} / 1000 END"
        )
    },
    until: |time| format!("CAST(({time} - unixepoch()) * 1000 AS TEXT)"),
    plus: |time, more| format!("{time} + {more} / 1000"),
    objects: |array| format!("json_each({array}) AS item"),
    json: str::to_owned,
};

/// No job is due from the start of its transaction, since apalis's trigger would then send a `NOTIFY` in that.
static POSTGRES: Phrases = Phrases {
    jobs: "apalis.jobs",
    workers: "apalis.workers",
    now: "now()",
    alone: "timestamptz '1970-01-01 00:00:01Z'",
    no_metadata: "''",
    due: |is_due| {
        format!(
            "SELECT due.id FROM jsonb_array_elements_text($2::jsonb) WITH ORDINALITY AS queue (value, key),
            (VALUES ('Pending'), ('Failed')) AS state (name),
            LATERAL (
                SELECT id, run_at FROM apalis.jobs WHERE job_type = queue.value AND status = state.name
                AND {is_due} AND (status = 'Pending' OR attempts < max_attempts)
                AND CASE WHEN idempotency_key LIKE 'cmdx:%' THEN pg_try_advisory_xact_lock({}) ELSE true END
                ORDER BY run_at LIMIT $3 FOR UPDATE SKIP LOCKED) AS due
            ORDER BY row_number() OVER (PARTITION BY queue.key ORDER BY due.run_at), queue.key LIMIT $3",
            unique_lock("idempotency_key")
        )
    },
    after: |delay| format!("clock_timestamp() + ({delay} + 0.001) * interval '1 millisecond'"),
    until: |time| format!("CAST(ceil(extract(epoch FROM {time} - now()) * 1000) AS TEXT)"),
    plus: |time, more| format!("{time} + {more} * interval '1 millisecond'"),
    objects: |array| format!("jsonb_array_elements({array}::jsonb) AS item (value)"),
    json: |text| format!("{text}::jsonb"),
};
