//! [`Correlate`].

use std::sync::Arc;

use crate::middleware::internals::run_rest;
use crate::prelude::*;
use crate::support::ambient::{AmbientId, Correlator, Id};

/// Gives a run its correlation id, and puts it in the metadata as `correlation_id`.
///
/// The id is the explicit one, from [`new`](Self::new) or already in the context; else the
/// ambient one, from [`Correlator`]; else the chain id. Nested tasks get it, and it is the
/// ambient id for everything inside this layer.
///
/// ```
/// use cmdx::middleware::{Correlate, Correlator};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Ping;
///
/// #[task]
/// impl Ping {
///     register!(middleware, Correlate);
///     fn work(&mut self) {}
/// }
///
/// let outcome = Correlator::scope("request-7", || Ping.execute())?;
/// assert_eq!(outcome.metadata()["correlation_id"], "request-7");
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Correlate(Option<String>);

#[middleware]
impl Correlate {
    /// Uses this id.
    pub fn new(id: impl Into<String>) -> Self {
        Self(Some(id.into()))
    }

    #[inline]
    fn assign(&self, cx: &mut RunContext) -> AmbientId {
        let unmade = self.0.is_none().then(|| cx.correlate_by_chain()).flatten();
        AmbientId::new(unmade.unwrap_or_else(|| self.assign_text(cx)))
    }

    fn assign_text(&self, cx: &mut RunContext) -> Id {
        let explicit = self.0.as_deref().or(cx.correlation_id()).map(str::to_owned);
        let id = explicit
            .or_else(Correlator::current)
            .unwrap_or_else(|| cx.chain_id().to_string());
        cx.set_correlation_id(&id);
        cx.metadata_mut()
            .insert("correlation_id".into(), id.clone().into());
        Arc::new(id)
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        self.assign(cx).enter(|| next.run(task, cx).map(drop))
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        self.assign(cx)
            .wrap(async move { run_rest!(next, task, cx).map(drop) })
            .await
    }
}
