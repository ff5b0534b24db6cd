//! What a module that declares or runs tasks needs.
//!
//! ```
//! use cmdx::prelude::*;
//! # let _ = RunContext::new();
//! ```

#[doc(no_inline)]
pub use cmdx_macros::{callback, deregister, middleware, register, stack, task};

#[doc(no_inline)]
pub use crate::{
    AsyncNext, AsyncTask, Backoff, ErrorKind, Errors, Event, Flow, Gate, Halt, Next, Outcome,
    Report, RunContext, State, Status, Subscriber, SyncTask, Task, fail, reject, skip, success,
    throw,
};
