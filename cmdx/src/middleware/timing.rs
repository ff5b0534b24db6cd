//! [`Timing`].

use std::time::Instant;

use crate::prelude::*;

/// Puts the time spent inside it in the metadata, as `duration_ms`, with a fraction.
///
/// ```
/// use cmdx::middleware::Timing;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Quick;
///
/// #[task]
/// impl Quick {
///     register!(middleware, Timing);
///     fn work(&mut self) {}
/// }
///
/// assert!(Quick.execute()?.metadata()["duration_ms"].is_f64());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Timing;

#[middleware]
impl Timing {
    fn before<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow<Instant> {
        Ok(crate::now())
    }

    fn after<T: Task>(
        &self,
        started: Instant,
        _: &mut T,
        cx: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        let milliseconds = (crate::now() - started).as_micros() as f64 / 1e3;
        cx.metadata_mut()
            .insert("duration_ms".into(), milliseconds.into());
        result.map(drop)
    }
}
