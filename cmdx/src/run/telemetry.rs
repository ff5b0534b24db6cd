//! Events about a run, for `register!(telemetry, …)`.

use std::error::Error as StdError;
use std::time::Duration;

use crate::chain::instance::{BareName, Shareable, checks};
use crate::{Error, Report, RunContext, Unfinished};

/// Something that happened in a run. Match variants with `{ .. }`, since they may gain fields.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Sync;
///
/// #[task]
/// impl Sync {
///     register!(telemetry, |event| {
///         if let Event::Executed { report, duration, .. } = event {
///             println!("{report} in {duration:?}");
///         }
///     });
///     fn work(&mut self) {}
/// }
///
/// assert!(Sync.execute()?.is_success());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The run is about to enter its first middleware.
    #[non_exhaustive]
    Started {
        /// The run.
        cx: &'a RunContext,
    },
    /// A deprecation applies to the run.
    #[non_exhaustive]
    Deprecated {
        /// The run.
        cx: &'a RunContext,
    },
    /// `work` returned an error and will run again.
    #[non_exhaustive]
    Retried {
        /// The run.
        cx: &'a RunContext,
        /// Which retry comes next, from 1.
        attempt: u32,
        /// The wait before it.
        delay: Duration,
        /// What `work` returned.
        error: &'a (dyn StdError + Send + Sync + 'static),
    },
    /// `rollback` ran to its end.
    #[non_exhaustive]
    RolledBack {
        /// The run.
        cx: &'a RunContext,
    },
    /// An action did not run to its end. After a panic or a dropped future, this comes from the
    /// background.
    ///
    /// ```
    /// fn page(event: &cmdx::Event) {
    ///     if let cmdx::Event::Unfinished { action, .. } = event {
    ///         eprintln!("finish by hand: {action}");
    ///     }
    /// }
    /// ```
    #[non_exhaustive]
    Unfinished {
        /// The outermost run.
        cx: &'a RunContext,
        /// The action.
        action: &'a Unfinished,
    },
    /// The run left its last middleware, settled.
    #[non_exhaustive]
    Executed {
        /// The run.
        cx: &'a RunContext,
        /// What the caller gets.
        report: &'a Report,
        /// The time since `Started`.
        duration: Duration,
    },
    /// The run ended in an error. This is sent instead of `Executed`.
    #[non_exhaustive]
    Raised {
        /// The run.
        cx: &'a RunContext,
        /// What the caller gets.
        error: &'a Error,
        /// The time since `Started`.
        duration: Duration,
    },
    /// The run panicked, or its future was dropped. This is sent instead of `Executed`, so that every
    /// `Started` has one end. If a commit was in flight, it comes from the background once that has ended.
    #[non_exhaustive]
    Abandoned {
        /// The run.
        cx: &'a RunContext,
        /// Whether the run had committed, or `None` if nobody can know. For a nested run, this is about a
        /// transaction that it began itself.
        committed: Option<bool>,
        /// The time since `Started`.
        duration: Duration,
    },
}

impl<'a> Event<'a> {
    /// The run's context, for its task name, ids and typed values.
    pub fn context(&self) -> &'a RunContext {
        match *self {
            Self::Started { cx }
            | Self::Deprecated { cx }
            | Self::Retried { cx, .. }
            | Self::RolledBack { cx }
            | Self::Unfinished { cx, .. }
            | Self::Executed { cx, .. }
            | Self::Raised { cx, .. }
            | Self::Abandoned { cx, .. } => cx,
        }
    }

    /// The variant's name in snake case, such as `rolled_back`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Started { .. } => "started",
            Self::Deprecated { .. } => "deprecated",
            Self::Retried { .. } => "retried",
            Self::RolledBack { .. } => "rolled_back",
            Self::Unfinished { .. } => "unfinished",
            Self::Executed { .. } => "executed",
            Self::Raised { .. } => "raised",
            Self::Abandoned { .. } => "abandoned",
        }
    }
}

/// A type that hears a task's [`Event`]s.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[derive(Default)]
/// struct Log;
///
/// impl Subscriber for Log {
///     fn on_event(&self, event: &Event<'_>) {
///         println!("{} {}", event.context().task_name(), event.name());
///     }
/// }
///
/// struct Observed;
///
/// #[stack]
/// impl Observed {
///     register!(telemetry, Log);
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a telemetry subscriber",
    note = "implement `cmdx::Subscriber` for it, or register a closure: `|event| …`"
)]
pub trait Subscriber {
    /// Called on the run's own thread, so it should be quick.
    fn on_event(&self, event: &Event<'_>);
}

checks! {
    subscriber_type(M: Subscriber + BareName + Shareable);
    subscriber_instance(M: Subscriber + Shareable);
}
