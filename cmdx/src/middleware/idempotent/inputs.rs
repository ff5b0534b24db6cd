//! Whether two requests have the same inputs, also across a deploy that adds an optional one.

use sha2::{Digest, Sha256};

use crate::TaskData;
use crate::support::canonical::{self, Order};

/// A task's inputs, as the canonical bytes of a map.
pub(super) struct Inputs(Vec<u8>);

impl Inputs {
    pub(super) fn of(task: &impl TaskData) -> serde_json::Result<Self> {
        canonical::fields(Order::Ignored, |fields| task.__inputs(fields, false)).map(Self)
    }

    /// The digest to store, which leaves out each input that is `None`.
    pub(super) fn digest(&self) -> String {
        hex_digest(&canonical::without_nones(&self.0))
    }

    /// Whether a stored digest is that of these inputs. The first version of the table has digests
    /// that hold the unset inputs too.
    pub(super) fn matches(&self, stored: &str) -> bool {
        stored == self.digest() || stored == hex_digest(&self.0)
    }
}

fn hex_digest(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}
