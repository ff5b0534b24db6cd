//! Noticing that an answer was made from a typed value which came from outside a layer.
//!
//! A layer that stores answers must not give one to a caller whose values differ.

use std::any::Any;
use std::iter;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::RunContext;
use crate::Flow;
use crate::ending::cause::Cause;

/// The number of the innermost watch when a value came to be. Watches are numbered as they begin, so the
/// value came from outside each one with a higher number.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Origin(u64);

/// Says whether a value is one on which the answer may depend.
pub(crate) type Exemption = Box<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// What a layer that has not been told whose answers it stores asks of a watch.
pub(crate) struct Terms {
    pub(crate) layer: &'static str,
    /// The layer's method that keeps callers apart.
    pub(crate) method: &'static str,
    pub(crate) exemption: Option<Exemption>,
}

/// The look-ups inside one layer.
pub(super) struct Watch {
    pub(super) origin: Origin,
    /// The depth of the layer's run.
    depth: u16,
    terms: Terms,
    outer: Option<Arc<Watch>>,
    /// The first type that was read from outside.
    read: OnceLock<&'static str>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "its answer depends on the context's `{read}`, so `{layer}` could give it to the wrong caller: keep \
         callers apart with `.{method}(…)`, or write `.shared()` if every caller may have the same answer"
)]
struct NoAudience {
    read: &'static str,
    layer: &'static str,
    method: &'static str,
}

impl Watch {
    fn and_outer(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |watch| watch.outer.as_deref())
    }

    /// Notes a look-up of the type with this name, and what it found.
    #[cold]
    pub(super) fn note(&self, name: &'static str, found: Option<(Origin, &dyn Any)>) {
        // No type of cmdx's own tells callers apart, except the one that holds their data.
        if name.starts_with("cmdx::") && !name.ends_with("::SharedConnection") {
            return;
        }
        for watch in self.and_outer() {
            let is_exempt = |value| {
                watch
                    .terms
                    .exemption
                    .as_ref()
                    .is_some_and(|exempts| exempts(value))
            };
            if found.is_none_or(|(origin, value)| origin < watch.origin && !is_exempt(value)) {
                watch.read.get_or_init(|| name);
            }
        }
    }

    fn refusal(&self) -> Option<NoAudience> {
        let Terms { layer, method, .. } = self.terms;
        self.read.get().map(|&read| NoAudience {
            read,
            layer,
            method,
        })
    }
}

/// A context whose look-ups are noted until this is dropped.
pub(crate) struct Watched<'a> {
    pub(crate) cx: &'a mut RunContext,
    watch: Option<Arc<Watch>>,
}

impl<'a> Watched<'a> {
    /// With no `terms`, nothing is noted.
    pub(crate) fn new(cx: &'a mut RunContext, terms: Option<Terms>) -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let watch = terms.map(|terms| {
            let (origin, depth) = (Origin(LAST.fetch_add(1, Relaxed) + 1), cx.depth());
            let slot = &mut cx.plain_scope().values.watch;
            let watch = Watch {
                origin,
                depth,
                terms,
                outer: slot.take(),
                read: OnceLock::new(),
            };
            Arc::clone(slot.insert(Arc::new(watch)))
        });
        Self { cx, watch }
    }

    /// Fails if anything has been read from outside.
    pub(crate) fn check(&self) -> Flow {
        self.watch
            .as_ref()
            .and_then(|watch| watch.refusal())
            .map_or(Ok(()), |refusal| Err(refusal.into()))
    }
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        if let Some(watch) = &self.watch {
            self.cx.plain_scope().values.watch.clone_from(&watch.outer);
        }
    }
}

impl RunContext {
    #[inline]
    fn watch(&self) -> Option<&Watch> {
        self.scope.as_ref()?.values.watch.as_deref()
    }

    /// The origin of whatever comes to be now.
    pub(crate) fn origin(&self) -> Origin {
        self.watch().map(|watch| watch.origin).unwrap_or_default()
    }

    /// Notes the use of a value that the run reaches in another way than by its type.
    pub(crate) fn note_read(&self, name: &'static str, origin: Origin, value: &dyn Any) {
        if let Some(watch) = self.watch() {
            watch.note(name, Some((origin, value)));
        }
    }
}

/// Once `work` has its dependencies, keeps it from starting if its own run's layer would refuse its answer.
#[inline]
pub fn check_audience(cx: &mut RunContext) -> Flow {
    let Some(watch) = cx.watch() else {
        return Ok(());
    };
    let mut own = watch
        .and_outer()
        .take_while(|watch| watch.depth == cx.depth());
    let refusal = own.find_map(Watch::refusal);
    drop(own);
    refusal.map_or(Ok(()), |refusal| Err(cx.refuse_work(Cause::new(refusal))))
}
