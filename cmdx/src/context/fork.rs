//! The concurrent runs of one join or batch, and what each leaves when it ends.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::support::waiting::lock;

/// One join or batch.
pub(crate) struct Fork {
    /// The concurrent run that started it, if it is inside another.
    pub(super) parent: Option<Strand>,
    /// What each run keeps until it ends, by the run's index.
    kept: Mutex<BTreeMap<usize, Vec<Arc<dyn Any + Send + Sync>>>>,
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
            kept: Mutex::default(),
        })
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
        lock(&self.fork.kept)
            .entry(self.index)
            .or_default()
            .push(value);
    }

    pub(super) fn end(self) {
        let kept = lock(&self.fork.kept).remove(&self.index);
        drop(kept);
    }
}
