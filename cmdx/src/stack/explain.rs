//! A task's resolved tables, for people and for tests.

use std::fmt;

use super::declaration::{Change, Declaration, Kind, Need, Op, Table};
use super::planner::Planner;

/// One resolved entry: a middleware, a callback or a policy.
///
/// ```
/// use cmdx::middleware::Timing;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Export { large: bool }
///
/// #[task]
/// impl Export {
///     register!(middleware, Timing, name: "slow", if: |task| task.large);
///     fn work(&mut self) {}
/// }
///
/// let layer = Export::middleware()[0];
/// assert_eq!((layer.name(), layer.label()), ("Timing", Some("slow")));
/// assert_eq!(layer.if_gate(), Some("|task| task.large"));
/// assert_eq!((layer.kind(), layer.stack()), ("middleware", "Export"));
/// ```
#[derive(Clone, Copy)]
pub struct Registration(&'static Change, Option<&'static str>);

impl Registration {
    /// The first argument of its `register!`: `middleware`, an event, `retry` and so on.
    pub fn kind(&self) -> &'static str {
        self.0.kind.name()
    }

    /// The type's or method's own name, without its path, or `closure`.
    pub fn name(&self) -> &'static str {
        self.0.subject.name
    }

    /// Its `name:` option.
    pub fn label(&self) -> Option<&'static str> {
        self.0.label.map(|label| label.name)
    }

    /// The source text of its `if:` option.
    pub fn if_gate(&self) -> Option<&'static str> {
        self.0.gates[0]
    }

    /// The source text of its `unless:` option.
    pub fn unless_gate(&self) -> Option<&'static str> {
        self.0.gates[1]
    }

    /// The stack or task that registered it.
    pub fn stack(&self) -> &'static str {
        self.0.stack
    }

    /// The type that the context must have, if this is a dependency.
    pub(crate) fn need(&self) -> Need {
        match self.0.op {
            Op::Needs(need) => need,
            _ => None,
        }
    }

    /// The stack or task that last moved it with `move:`.
    pub fn moved_by(&self) -> Option<&'static str> {
        self.1
    }
}

impl fmt::Display for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        if let Some(label) = self.label() {
            write!(f, " {label:?}")?;
        }
        if let Some(gate) = self.if_gate() {
            write!(f, " if {gate}")?;
        }
        if let Some(gate) = self.unless_gate() {
            write!(f, " unless {gate}")?;
        }
        let placement = self.0.subject.placement;
        for (side, others) in [
            ("outside", placement.outside),
            ("inside", placement.inside),
            ("counts as", placement.counts_as),
        ] {
            if !others.is_empty() {
                write!(
                    f,
                    " ({side} {})",
                    Vec::from_iter(others.iter().map(|other| other.name)).join(", ")
                )?;
            }
        }
        match self.moved_by() {
            Some(mover) => write!(f, "  [{}, moved by {mover}]", self.stack()),
            None => write!(f, "  [{}]", self.stack()),
        }
    }
}

impl fmt::Debug for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {self}", self.kind())
    }
}

/// Everything that wraps a task's `work`. It displays as the onion and the callback table.
///
/// ```
/// use cmdx::middleware::Timing;
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Export;
///
/// #[task]
/// impl Export {
///     register!(middleware, Timing);
///     register!(on_success, Self::notify);
///     fn work(&mut self) {}
///     fn notify(&self) {}
/// }
///
/// assert_eq!(Export::explain().callbacks()[0].kind(), "on_success");
/// assert_eq!(Export::explain().to_string(), "\
/// Export
///   Timing  [Export]
///     work
/// callbacks
///   on_success  notify  [Export]");
/// ```
#[derive(Clone, Debug)]
pub struct Explanation {
    task: &'static str,
    middleware: Vec<Registration>,
    callbacks: Vec<Registration>,
    policies: Vec<Registration>,
    dependencies: Vec<Registration>,
}

impl Explanation {
    pub(crate) fn new(task: &'static Declaration) -> Self {
        let callbacks = resolve(task, &[Table::Arounds, Table::Callbacks]);
        Self {
            task: task.identity.name,
            dependencies: dependencies(task, &callbacks),
            middleware: resolve(task, &[Table::Layers]),
            callbacks,
            policies: resolve(task, &[Table::Policies]),
        }
    }

    pub(super) fn task_name(&self) -> &'static str {
        self.task
    }

    /// The middleware, outermost first.
    pub fn middleware(&self) -> &[Registration] {
        &self.middleware
    }

    /// The callbacks, in the order in which they would fire.
    pub fn callbacks(&self) -> &[Registration] {
        &self.callbacks
    }

    /// The deprecation, retry and telemetry entries.
    pub fn policies(&self) -> &[Registration] {
        &self.policies
    }

    /// The parameters that are cloned out of the context. Each one's [`name`](Registration::name)
    /// is its type, and its [`label`](Registration::label) the method that takes it.
    pub fn dependencies(&self) -> &[Registration] {
        &self.dependencies
    }
}

/// The dependencies of the task's own methods, and of the callbacks that it keeps.
fn dependencies(task: &'static Declaration, callbacks: &[Registration]) -> Vec<Registration> {
    let blocks = std::iter::successors(Some(task), |block| block.parent);
    let changes = blocks.flat_map(|block| block.changes);
    let all = changes
        .filter(|change| change.kind == Kind::Dependency)
        .map(|change| Registration(change, None));
    all.filter(|dependency| {
        let takes_it = |callback: &Registration| {
            Some(callback.name()) == dependency.label() && callback.stack() == dependency.stack()
        };
        matches!(dependency.label(), Some("work" | "rollback")) || callbacks.iter().any(takes_it)
    })
    .collect()
}

pub(crate) fn resolve(task: &Declaration, tables: &[Table]) -> Vec<Registration> {
    let mut entries = Vec::new();
    for &table in tables {
        let planner = Planner::resolve(task, table, None);
        let items = planner.items[..planner.len].iter();
        entries.extend(items.map(|item| Registration(item.change, item.moved_by)));
    }
    entries.sort_by_key(|entry| entry.0.kind);
    entries
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.task)?;
        let mut indent = 2;
        for layer in &self.middleware {
            write!(f, "\n{:indent$}{layer}", "")?;
            indent += 2;
        }
        write!(f, "\n{:indent$}work", "")?;
        for (title, entries) in [("callbacks", &self.callbacks), ("policies", &self.policies)] {
            let Some(width) = entries.iter().map(|entry| entry.kind().len()).max() else {
                continue;
            };
            write!(f, "\n{title}")?;
            for entry in entries {
                write!(f, "\n  {:width$}  {entry}", entry.kind())?;
            }
        }
        let methods = self.dependencies.iter().filter_map(Registration::label);
        if let Some(width) = methods.clone().map(str::len).max() {
            f.write_str("\ndependencies")?;
            for (method, entry) in methods.zip(&self.dependencies) {
                write!(
                    f,
                    "\n  {method:width$}  {}  [{}]",
                    entry.name(),
                    entry.stack()
                )?;
            }
        }
        Ok(())
    }
}
