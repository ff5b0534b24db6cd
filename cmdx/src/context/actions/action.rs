//! One action of any kind, with its type erased.

use std::fmt;
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::registry::Ticket;
use crate::context::keys::HeldKey;
use crate::context::transactional::UndoRecord;
use crate::context::values::Values;
use crate::ending::cause::Cause;
use crate::support::waiting::lock;
use crate::{Flow, RunContext};
use futures_util::future::BoxFuture;

/// An action of any kind.
pub struct BoxedAction {
    pub(super) name: Name,
    pub(in crate::context) body: Body,
    /// The typed values that the nested runs which passed it up had inserted, outermost last.
    pub(super) values: Vec<Arc<Values>>,
    /// What waits for this undo action to succeed.
    pub(in crate::context) follow_ups: Vec<Arc<FollowUp>>,
    /// Its copy outside the process, if it is a durable undo.
    pub(super) record: Option<Arc<dyn UndoRecord>>,
    /// How long it is waited for, if a nested run that passed it up was under a `Timeout`.
    pub(super) max_wait: Option<Duration>,
    /// Its entry for [`drain`](crate::drain), once it is in the background.
    pub(super) ticket: Option<Ticket>,
}

/// What an action is called in reports and logs.
#[derive(Clone, Copy)]
pub(crate) enum Name {
    Task(&'static str),
    Rollback(&'static str),
    /// A closure or a future, which can run only once and takes no context.
    Inline(&'static str, &'static Location<'static>),
    /// A built-in's own action, which is listed only if it is unfinished.
    BuiltIn(&'static str),
    /// A built-in's own action, which is never listed. This function is told of its error instead.
    Quiet(fn(&mut RunContext, &Cause)),
}

/// An action's code.
pub enum Body {
    Sync(Box<dyn FnMut(&mut RunContext) -> Flow + Send>),
    Async(Box<dyn Perform>),
    /// Lets go of a key.
    Release(Arc<HeldKey>),
    /// Stands for the run's own `rollback`, which only the holder of the task can call.
    Rollback,
}

/// An async action's code.
pub trait Perform: Send {
    fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow>;
}

/// An action that waits for some undo actions to succeed, each of which has a handle on this.
pub(in crate::context) struct FollowUp {
    awaited: AtomicUsize,
    action: Mutex<Option<BoxedAction>>,
}

impl FollowUp {
    pub(super) fn new(action: BoxedAction) -> Arc<Self> {
        Arc::new(Self {
            awaited: AtomicUsize::new(0),
            action: Mutex::new(Some(action)),
        })
    }

    /// A handle for one more undo action to wait for.
    pub(super) fn handle(self: &Arc<Self>) -> Arc<Self> {
        self.awaited.fetch_add(1, Relaxed);
        Arc::clone(self)
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.awaited.load(Relaxed) > 0
    }

    /// Notes that one of the undo actions has succeeded, and gives the action after the last.
    pub(in crate::context) fn count_success(&self) -> Option<BoxedAction> {
        let was_last = self.awaited.fetch_sub(1, Relaxed) == 1;
        was_last.then(|| lock(&self.action).take())?
    }
}

impl BoxedAction {
    pub(crate) fn new(name: Name, body: Body) -> Self {
        Self {
            name,
            body,
            values: Vec::new(),
            follow_ups: Vec::new(),
            record: None,
            max_wait: None,
            ticket: None,
        }
    }

    /// Whether it needs a context, and can run more than once.
    pub(super) fn is_task(&self) -> bool {
        matches!(self.name, Name::Task(_) | Name::Rollback(_))
    }

    /// Whether it has a copy outside the process, which will be run if this fails.
    pub(super) fn is_durable(&self) -> bool {
        self.record
            .as_ref()
            .is_some_and(|record| record.is_stored())
    }

    pub(super) fn is_placeholder(&self) -> bool {
        matches!(self.body, Body::Rollback)
    }

    pub(super) fn is_async(&self) -> bool {
        matches!(self.body, Body::Async(_))
    }
}

impl Body {
    /// The code of an action that is one future.
    pub(crate) fn of_future(future: impl Future<Output = Flow> + Send + 'static) -> Self {
        struct Once<F>(Option<F>);

        impl<F: Future<Output = Flow> + Send> Perform for Once<F> {
            fn perform<'a>(&'a mut self, _: &'a mut RunContext) -> BoxFuture<'a, Flow> {
                match self.0.take() {
                    Some(future) => Box::pin(future),
                    None => Box::pin(std::future::ready(Ok(()))),
                }
            }
        }

        Self::Async(Box::new(Once(Some(future))))
    }

    /// The code of an action that is one closure.
    pub(crate) fn of_closure(closure: impl FnOnce() -> Flow + Send + 'static) -> Self {
        let mut closure = Some(closure);
        Self::Sync(Box::new(move |_| {
            closure.take().map_or(Ok(()), |closure| closure())
        }))
    }
}

impl Name {
    /// Whether reports and logs name the action if it is unfinished.
    pub(super) fn is_listed(self) -> bool {
        !matches!(self, Self::Quiet(_))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Task(name) | Self::BuiltIn(name) => f.write_str(name),
            Self::Rollback(task) => write!(f, "{task}::rollback"),
            Self::Inline(kind, place) => {
                write!(f, "{kind} at {}:{}", place.file(), place.line())
            }
            Self::Quiet(_) => Ok(()),
        }
    }
}
