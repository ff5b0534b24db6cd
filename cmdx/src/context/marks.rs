//! Where an attempt starts, for each layer of a row.
//!
//! A row stores only its caller's mark, since few first halves file an action. One that does leaves
//! its own mark here, and an attempt is narrowed by those before a second half can discard it.

use super::RunContext;
use crate::chain::sync_chain::Core;
use crate::stack::list::List;

/// How far out a layer stands in its chain.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct Height {
    is_middleware: bool,
    layers_inside: usize,
}

impl Height {
    /// That of the run's caller.
    const CALLER: Self = Self {
        is_middleware: true,
        layers_inside: usize::MAX,
    };

    /// That of the layer around `Rest<Tail, E>`.
    #[inline(always)]
    pub(crate) fn above<Tail: List, E: Core>() -> Self {
        Self {
            is_middleware: !E::AROUND,
            layers_inside: Tail::LEN,
        }
    }
}

/// The mark after each first half that filed an action, oldest first.
#[derive(Default)]
pub(super) struct Marks(Vec<(Height, u32)>);

impl Marks {
    #[cold]
    fn keep(&mut self, height: Height, mark: u32) {
        self.0.push((height, mark));
    }

    /// The last from this height or further out. One from an earlier attempt may be too low.
    fn at(&self, height: Height) -> u32 {
        let last = self.0.iter().rfind(|(own, _)| *own >= height);
        last.map_or(0, |(_, mark)| *mark)
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

impl RunContext {
    /// Runs a first half. The optimizer can see that most file nothing, and then there is no test.
    #[inline]
    pub(crate) fn marking<R>(&mut self, height: Height, before: impl FnOnce(&mut Self) -> R) -> R {
        let filed = self.filed;
        let after = before(self);
        if self.filed != filed {
            self.keep_mark(height);
        }
        after
    }

    /// As an async run begins: what its caller filed is in no attempt.
    #[inline(always)]
    pub(crate) fn keep_callers_mark(&mut self) {
        if self.filed != 0 {
            self.keep_mark(Height::CALLER);
        }
    }

    #[inline]
    fn keep_mark(&mut self, height: Height) {
        if let Some(scope) = &mut *self.scope {
            scope.marks.keep(height, self.filed);
        }
    }

    /// Before a second half sees an error: leaves out of the attempt what was not filed inside it.
    #[cold]
    pub(crate) fn narrow_attempt(&mut self, height: Height) {
        if let Some(scope) = &mut *self.scope
            && let Some(attempt) = &mut scope.attempt
        {
            attempt.actions.start = attempt.actions.start.max(scope.marks.at(height));
        }
    }
}
