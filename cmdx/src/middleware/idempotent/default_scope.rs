//! A warning for task types that share a default scope.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::support::log::log;
use crate::support::waiting::lock;

/// The first type that used each default scope, or `None` once there has been a warning.
static OWNERS: Mutex<BTreeMap<&str, Option<&str>>> = Mutex::new(BTreeMap::new());

/// Warns, once for each scope, if another type has used it. The scope is stored, so it cannot change.
pub(super) fn note_use(scope: &'static str, task_type: &'static str) {
    let other = lock(&OWNERS)
        .entry(scope)
        .or_insert(Some(task_type))
        .take_if(|first| *first != task_type);
    if let Some(other) = other {
        log!(
            WARN,
            "`{other}` and `{task_type}` share the idempotency scope {scope:?}, so one can answer \
             for the other; give one of them a `scope`"
        );
    }
}
