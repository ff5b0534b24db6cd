//! Which of its queues a worker takes from next.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::jobs::engine::End;

/// After this many throttled jobs in a row, the limit is taken to be the whole queue's. Fewer may each have had a key
/// of their own.
const STREAK: u32 = 8;

/// The longest that a queue is left alone. Its next jobs may be under another key.
const LONGEST_REST: Duration = Duration::from_secs(1);

/// A worker's queues, in an order that goes round.
pub(super) struct Turns {
    queues: Vec<String>,
    /// For each queue whose last job was throttled: how many were in a row, and until when it is left alone.
    throttled: HashMap<String, (u32, Instant)>,
}

impl Turns {
    pub(super) fn new(queues: Vec<String>) -> Self {
        Self {
            queues,
            throttled: HashMap::new(),
        }
    }

    /// The queues to take from now. Each call has another in front.
    pub(super) fn next(&mut self) -> Vec<String> {
        self.queues.rotate_left(1);
        let is_resting = |queue| {
            let throttled = self.throttled.get(queue);
            throttled.is_some_and(|(streak, until)| *streak >= STREAK && Instant::now() < *until)
        };
        self.queues
            .iter()
            .filter(|queue| !is_resting(*queue))
            .cloned()
            .collect()
    }

    pub(super) fn note(&mut self, queue: &str, end: &End) {
        let streak = self.throttled.remove(queue).map_or(0, |(streak, _)| streak);
        if let End::Throttled(delay) = end {
            let until = Instant::now() + LONGEST_REST.min(*delay);
            self.throttled
                .insert(queue.to_owned(), (streak.saturating_add(1), until));
        }
    }
}
