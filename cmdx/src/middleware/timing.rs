//! [`Timing`].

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

#[middleware(also_sync)]
impl Timing {
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        let started = crate::now();
        let result = next.run(task, cx).await;
        let milliseconds = (crate::now() - started).as_micros() as f64 / 1e3;
        cx.metadata_mut()
            .insert("duration_ms".into(), milliseconds.into());
        result.map(drop)
    }
}
