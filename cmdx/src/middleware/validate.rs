//! [`Validate`].

use super::internals::{Fields, inputs, with_serde_names};
use crate::prelude::*;

/// Runs the task's checks and its `validate` at this place in the stack, so that an invalid request takes no
/// quota, lock or connection from the layers inside.
///
/// The checks still run at their usual place too. Here no callback has run yet, so tidy an input with
/// `#[input(transform = …)]` and not in `before_validation`.
///
/// ```
/// use cmdx::middleware::{Lock, Validate};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Post { #[input(present)] topic: String }
///
/// #[task]
/// impl Post {
///     register!(middleware, Validate);
///     register!(middleware, Lock, with: |task| Lock::key(&task.topic));
///     fn work(&mut self) {}
/// }
///
/// assert_eq!(Post { topic: String::new() }.execute()?.code(), Some("invalid"));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Validate;

#[middleware]
impl Validate {
    fn before<T: Task + Fields>(&self, task: &mut T, _: &mut RunContext) -> Flow {
        with_serde_names::<T>(inputs(task))
    }
}
