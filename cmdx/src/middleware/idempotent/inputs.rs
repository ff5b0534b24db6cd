//! Whether two requests have the same inputs, also across a deploy that adds an optional one.

use sha2::{Digest, Sha256};

use crate::TaskData;
use crate::support::canonical::{self, Writer};

/// With more unset inputs than this, trying each choice of them would take too long.
const MOST_CHOICES: usize = 6;

/// A task's inputs, as the canonical bytes of a map.
pub(super) struct Inputs(Vec<u8>);

impl Inputs {
    pub(super) fn of(task: &impl TaskData) -> serde_json::Result<Self> {
        let mut bytes = canonical::buffer();
        task.serialize_inputs(Writer(&mut bytes))?;
        Ok(Self(bytes))
    }

    /// The digest to store, which leaves out each input that is `None`.
    pub(super) fn digest(&self) -> String {
        self.digest_keeping(|_| false)
    }

    /// Whether a stored digest is that of these inputs. An earlier release's holds the unset inputs
    /// that the task had then.
    pub(super) fn matches(&self, stored: &str) -> bool {
        let mut unset = 0;
        let with_all = self.digest_keeping(|index| {
            unset = index + 1;
            true
        });
        let choices = if unset <= MOST_CHOICES { 1 << unset } else { 1 };
        let with = |choice: u32| {
            self.digest_keeping(|index| index < MOST_CHOICES && choice >> index & 1 == 1)
        };
        with_all == stored || (0..choices).any(|choice| with(choice) == stored)
    }

    /// `keeps` is asked about each unset input, by its place among those.
    fn digest_keeping(&self, keeps: impl FnMut(usize) -> bool) -> String {
        format!(
            "{:x}",
            Sha256::digest(canonical::retain_nones(&self.0, keeps))
        )
    }
}
