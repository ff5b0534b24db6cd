//! Undo and commit actions: [`filing`] decides which are due, and [`running`] runs those.

mod filing;
mod running;

use std::collections::VecDeque;
use std::fmt;
use std::panic::Location;
use std::sync::{Arc, Mutex, PoisonError};

use super::RunContext;
use super::values::Values;
use crate::ending::cause::Cause;
use crate::support::executor::{BoxFuture, Runtime};
use crate::{Flow, Unfinished};

/// An action of any kind.
pub struct BoxedAction {
    name: Name,
    body: Body,
    /// What the nested runs that passed it up had inserted, outermost last.
    values: Vec<Arc<Values>>,
    /// It was due in a nested run, where the parent's transaction may be in its way.
    is_from_nested_run: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Name {
    Task(&'static str),
    Rollback(&'static str),
    /// A closure or a future, which can run only once and takes no context.
    Inline(&'static str, &'static Location<'static>),
    /// A built-in's own, which is never listed as unfinished: this hears of its error instead.
    #[cfg_attr(not(feature = "cache"), expect(dead_code))]
    Quiet(fn(&mut RunContext, &Cause)),
}

pub(crate) enum Body {
    Blocking(Box<dyn FnMut(&mut RunContext) -> Flow + Send>),
    Awaiting(Box<dyn Perform>),
}

/// An async action's code.
pub(crate) trait Perform: Send {
    fn perform<'a>(&'a mut self, cx: &'a mut RunContext) -> BoxFuture<'a, Flow>;
}

impl BoxedAction {
    pub(crate) fn new(name: Name, body: Body) -> Self {
        Self {
            name,
            body,
            values: Vec::new(),
            is_from_nested_run: false,
        }
    }

    fn is_task(&self) -> bool {
        matches!(self.name, Name::Task(_) | Name::Rollback(_))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Task(task) => f.write_str(task),
            Self::Rollback(task) => write!(f, "{task}::rollback"),
            Self::Inline(kind, place) => write!(f, "{kind} at {}:{}", place.file(), place.line()),
            Self::Quiet(_) => Ok(()),
        }
    }
}

/// When an action is to run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    /// If the run fails.
    Undo,
    /// If the outermost run does not.
    Commit,
    /// An undo action of something that has already failed: at the next chance.
    Overdue,
    /// A commit action past the point of no return: at the end, whatever that is.
    Committed,
}

struct Filed {
    /// How many actions the run had filed before it.
    number: u32,
    when: When,
    action: BoxedAction,
}

/// How a `COMMIT` ended.
#[cfg_attr(not(any(feature = "sqlite", feature = "postgres")), expect(dead_code))]
pub(crate) enum CommitOutcome {
    Committed,
    Refused(crate::Halt),
    Unknown(crate::Halt),
}

enum Due {
    Waiting {
        action: BoxedAction,
        is_undo: bool,
    },
    /// Kept here and not in the future that polls it, so that it outlives a drop of that.
    Running(BoxFuture<'static, running::Ran>),
}

/// Hears of each unfinished action, at the end of the outermost run.
#[derive(Clone)]
pub(crate) struct Listener {
    /// Listeners with one key are one listener, and the outermost run's stands for all.
    pub(crate) key: usize,
    pub(crate) hear: Arc<Hear>,
}

type Hear = dyn Fn(&RunContext, &Unfinished) + Send + Sync;

/// A run's actions.
#[derive(Default)]
pub(crate) struct Actions {
    filed: Vec<Filed>,
    /// No action before this index is overdue.
    overdue_from: Option<usize>,
    due: VecDeque<Due>,
    second_tries: Vec<BoxedAction>,
    /// A commit that was abandoned, and which decides what is due.
    verdict: Option<BoxFuture<'static, CommitOutcome>>,
    /// Whether the run ended well, once it has ended.
    ended_well: Option<bool>,
    has_undo_failed: bool,
    unfinished: Vec<Unfinished>,
    listeners: Vec<Listener>,
    runtime: Runtime,
}

/// Never locked: it only makes the context `Sync`.
pub(super) type ActionsCell = Box<Mutex<Actions>>;

fn open(cell: &mut ActionsCell) -> &mut Actions {
    cell.get_mut().unwrap_or_else(PoisonError::into_inner)
}

impl RunContext {
    #[inline(always)]
    pub(crate) fn has_actions(&self) -> bool {
        self.scope
            .as_ref()
            .is_some_and(|scope| scope.actions.is_some())
    }

    fn actions(&mut self) -> Option<&mut Actions> {
        self.scope.as_mut()?.actions.as_mut().map(open)
    }

    fn actions_mut(&mut self) -> &mut Actions {
        open(self.scope_mut().actions.get_or_insert_with(|| {
            let runtime = Runtime::current();
            Box::new(Mutex::new(Actions {
                runtime,
                ..Actions::default()
            }))
        }))
    }

    /// Adds a listener, if there is anything that it could hear of.
    pub(crate) fn listen(&mut self, listener: Listener) {
        if let Some(actions) = self.actions() {
            actions.listeners.retain(|known| known.key != listener.key);
            actions.listeners.push(listener);
        }
    }
}

pub(crate) use filing::ChildActions;
