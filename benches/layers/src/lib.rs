//! Every contender's layers. Each does the same work: [`Job::enter`] on the way in, and
//! [`Job::leave`] on the way out.

pub mod boxed;
pub mod by_hand;
pub mod in_cmdx;
pub mod in_tower;

use std::hint::black_box;

/// Whether the layer with this number runs only for a large job.
#[inline]
pub const fn is_gated(layer: u64) -> bool {
    layer >= 100
}

/// The data of one run.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// Zero makes `work` refuse the job, and one skip it.
    pub amount: u64,
    /// Depends on every step, and on their order.
    pub tally: u64,
}

impl Job {
    /// A fresh job.
    #[inline]
    pub fn new(amount: u64) -> Self {
        Self { amount, tally: 1 }
    }

    /// The gate of a gated layer.
    #[inline]
    pub fn is_large(&self) -> bool {
        black_box(self.amount) >= 100
    }

    /// A layer's work on the way in.
    #[inline]
    pub fn enter(&mut self, layer: u64) {
        self.tally = black_box(self.tally.wrapping_mul(31).wrapping_add(layer));
    }

    /// A layer's work on the way out.
    #[inline]
    pub fn leave(&mut self, layer: u64, succeeded: bool) {
        self.enter(layer + u64::from(succeeded));
    }
}

/// How a peer's run ended: what a status and a literal reason are in cmdx.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// A success.
    Success,
    /// A skip, with its reason.
    Skipped(&'static &'static str),
    /// A failure, with its reason.
    Failed(&'static &'static str),
}

/// A peer's raised error.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// What a peer that moves the job gives back.
pub type Reply = Result<(Job, End), Error>;
