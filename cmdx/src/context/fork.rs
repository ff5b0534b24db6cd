//! The concurrent runs of one join or batch, and what each leaves when it ends.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::support::waiting::lock;

/// One join or batch.
pub(crate) struct Fork {
    /// The concurrent run that started it, if it is inside another.
    pub(super) parent: Option<Strand>,
    runs: Mutex<Runs>,
}

/// What a run leaves to its parent.
type Left = Box<dyn Any + Send>;

/// Each of these goes by the run's index.
#[derive(Default)]
struct Runs {
    /// What each keeps until it ends. Most joins keep nothing, and even an empty map takes time to drop.
    kept: Option<BTreeMap<usize, Vec<Arc<dyn Any + Send + Sync>>>>,
    left: Vec<(usize, Left)>,
}

/// One run of a [`Fork`], with its nested runs and the actions that it runs itself.
#[derive(Clone)]
pub(crate) struct Strand {
    pub(super) fork: Arc<Fork>,
    pub(super) index: usize,
}

impl Fork {
    pub(crate) fn new(parent: Option<Strand>) -> Arc<Self> {
        Arc::new(Self {
            parent,
            runs: Mutex::default(),
        })
    }

    /// Takes what the runs have left, in their order.
    pub(crate) fn take_left(&self) -> impl Iterator<Item = Left> + use<> {
        let mut left = std::mem::take(&mut lock(&self.runs).left);
        left.sort_unstable_by_key(|(index, _)| *index);
        left.into_iter().map(|(_, left)| left)
    }

    pub(crate) fn strand(self: &Arc<Self>, index: usize) -> Strand {
        Strand {
            fork: Arc::clone(self),
            index,
        }
    }
}

impl Strand {
    /// Keeps the value until the strand [ends](Self::end).
    pub(super) fn keep(&self, value: Arc<dyn Any + Send + Sync>) {
        lock(&self.fork.runs)
            .kept
            .get_or_insert_default()
            .entry(self.index)
            .or_default()
            .push(value);
    }

    pub(crate) fn end(&self, left: Option<Left>) {
        let mut runs = lock(&self.fork.runs);
        runs.left.extend(left.map(|left| (self.index, left)));
        // What was kept is dropped after the lock, since that may wake another run.
        let _kept = runs.kept.as_mut().and_then(|kept| kept.remove(&self.index));
        drop(runs);
    }
}
