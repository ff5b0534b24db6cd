//! Finding the engine through which a run writes.

use super::engine::Engine;
use crate::RunContext;

/// The context's `Engine`, or else that of its `Jobs`.
pub(super) fn engine(cx: &RunContext) -> Option<&Engine> {
    let engine = cx.get::<Engine>();
    #[cfg(feature = "__queue")]
    if let Some(embedded) = cx.get::<super::queue::Jobs>().map(|jobs| &jobs.engine) {
        use crate::support::log::log;
        use std::sync::{Arc, Once};

        static WARNING: Once = Once::new();
        if let Some(engine) = engine.filter(|engine| !Arc::ptr_eq(&engine.queue, &embedded.queue)) {
            let name = engine.queue.name();
            WARNING.call_once(|| {
                log!(
                    WARN,
                    "a context has both an `Engine` and `Jobs`: {name} gets its jobs and undos"
                )
            });
        }
        return engine.or(Some(embedded));
    }
    engine
}
