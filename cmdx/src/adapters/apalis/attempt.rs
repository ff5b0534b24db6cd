//! [`Attempt`].

use std::convert::Infallible;

use apalis_core::task::Task;
use apalis_core::task::from_request::FromRequest;

/// Which of a job's attempts this is. apalis gives it to a handler that has a parameter of this type.
///
/// A [`Job`](super::Job) needs it to honour `max_attempts` on apalis-redis, which would retry it for ever.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    number: usize,
    most: Option<usize>,
}

impl Attempt {
    /// Whether the job has no attempt after this one.
    pub fn is_last(&self) -> bool {
        self.most.is_some_and(|most| self.number >= most)
    }
}

impl<Args: Sync> FromRequest<Task<Args>> for Attempt {
    type Error = Infallible;

    async fn from_request(task: &Task<Args>) -> Result<Self, Infallible> {
        Ok(Self {
            number: task.attempt(),
            most: task.max_attempts(),
        })
    }
}
