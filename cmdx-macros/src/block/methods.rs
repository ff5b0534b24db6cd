//! Finds the methods that statements name, and checks closures and methods against their role.

use proc_macro2::Ident;
use quote::ToTokens;
use syn::{ExprClosure, Path, Signature};

use super::{Block, Role};
use crate::body::parameters::{admits, dependencies};
use crate::body::signature::{Shape, find};
use crate::statement::{Change, Entry, GateForm, Kind, Reader, Source, Subject, Table};
use crate::support::asyncness::{Asyncness, closure_asyncness};
use crate::support::mistakes::Mistakes;

use crate::support::spelling::{last_name, owner};

impl Block<'_> {
    /// Whether the path is `Self::name`, by either spelling.
    pub(super) fn owns(&self, path: &Path) -> bool {
        owner(path).is_some_and(|owner| owner.is_ident("Self") || owner.is_ident(&self.name))
    }

    /// The signature behind a path, if it is in this impl.
    pub(super) fn method(&self, path: &Path) -> Option<&Signature> {
        find(&self.item, &last_name(path)).filter(|_| self.owns(path))
    }

    pub(super) fn methods_that_cmdx_calls(&self) -> Vec<Ident> {
        let entries = self.changes.iter().filter_map(Change::entry);
        let paths = entries.flat_map(|entry| {
            let subject = match &entry.subject {
                Subject::Method(path) => Some(path),
                _ => None,
            };
            readers(entry).map(|(path, _)| path).chain(subject)
        });
        let reserved = ["work", "rollback", "validate"].map(|name| find(&self.item, name));
        let signatures = paths
            .filter_map(|path| self.method(path))
            .chain(reserved.into_iter().flatten());
        signatures
            .map(|signature| signature.ident.clone())
            .collect()
    }

    /// Each dependency's type, with the method that takes it.
    pub(super) fn dependencies(&self) -> Vec<(&Ident, &syn::Type)> {
        let callbacks = self
            .changes
            .iter()
            .filter(|change| change.kind.table() == Table::Callbacks);
        let callbacks = callbacks.map(|change| match &change.entry()?.subject {
            Subject::Method(path) => self.method(path),
            _ => None,
        });
        let own = ["work", "rollback"]
            .map(|name| find(&self.item, name).filter(|_| self.role != Role::Stack));
        let mut methods: Vec<&Signature> = Vec::new();
        for method in own.into_iter().chain(callbacks).flatten() {
            if methods.iter().all(|known| known.ident != method.ident) {
                methods.push(method);
            }
        }
        let each = methods.into_iter();
        each.flat_map(|method| dependencies(method, 1).map(|ty| (&method.ident, ty)))
            .collect()
    }

    pub(super) fn check_functions(&self, change: &Change, mistakes: &mut Mistakes) {
        let Some(entry) = change.entry() else { return };
        for (path, is_gate) in readers(entry) {
            let (role, usage) = match (is_gate, change.kind.0) {
                (true, "retry") => (
                    "a retry's gate",
                    "fn name(&self, error: &(dyn Error + Send + Sync + 'static)) -> bool",
                ),
                (false, "retry") => (
                    "a `retry_after:` method",
                    "fn name(&self, error: &(dyn Error + Send + Sync + 'static)) -> Option<Duration>",
                ),
                (true, _) => ("a gate", "fn name(&self) -> bool"),
                (false, _) => ("a `with:` method", "fn name(&self) -> TheMiddleware"),
            };
            let shape = Shape {
                role,
                usage,
                parameters: 0..=2,
                acts: false,
                injects: false,
                answers: true,
            };
            self.check_method(path, &shape, mistakes);
        }
        match &entry.subject {
            Subject::Closure(closure) => self.check_closure(change.kind, closure, mistakes),
            Subject::Method(path) if change.kind.0 != "telemetry" => {
                self.check_callback(change.kind, path, mistakes)
            }
            _ => {}
        }
    }

    fn check_method(
        &self,
        path: &Path,
        shape: &Shape<'_>,
        mistakes: &mut Mistakes,
    ) -> Option<&Signature> {
        let signature = self.method(path)?;
        if let Some(receiver) = signature.receiver().filter(|_| self.role == Role::Stack) {
            let message = format!(
                "a stack has no instance, so this takes the task instead of `self`: \
                 `fn {}<T: Task>(task: &T)`",
                signature.ident
            );
            return mistakes.refuse(receiver, message);
        }
        admits(shape, signature, mistakes).then_some(signature)
    }

    fn check_callback(&self, kind: Kind, path: &Path, mistakes: &mut Mistakes) {
        let shape = if kind.wraps() {
            let usage = "fn name(&mut self, cx: &mut RunContext, next: impl Next<Self>) -> Flow";
            Shape {
                role: "a method that wraps the run",
                usage,
                parameters: 3..=3,
                injects: false,
                acts: true,
                answers: true,
            }
        } else {
            let usage = "fn name(&mut self, cx: &mut RunContext) -> Flow";
            Shape {
                role: "a callback",
                usage,
                parameters: 0..=2,
                acts: true,
                injects: true,
                answers: false,
            }
        };
        if let Some(signature) = self.check_method(path, &shape, mistakes) {
            self.check_asyncness(kind, Asyncness::of(signature.asyncness), path, mistakes);
        } else if kind.wraps() && self.role == Role::Stack && self.method(path).is_none() {
            mistakes.add(
                path,
                "move this function into the stack's impl, or put it under `#[middleware]`",
            );
        }
    }

    fn check_closure(&self, kind: Kind, closure: &ExprClosure, mistakes: &mut Mistakes) {
        let (open, inputs, close) = (closure.inputs_begin, &closure.inputs, closure.inputs_end);
        let head = quote::quote!(#open #inputs #close);
        let (counts, usage) = match kind.0 {
            "telemetry" => (1..=1, "a subscriber takes `|event|`"),
            _ if kind.wraps() => (3..=3, "an inline layer takes `|task, cx, next|`"),
            _ => (0..=2, "a callback takes `|task|` or `|task, cx|`"),
        };
        let asyncness = closure_asyncness(closure);
        if !counts.contains(&inputs.len()) {
            mistakes.add(head, usage);
        } else if kind.0 == "telemetry" && asyncness == Asyncness::Async {
            mistakes.add(
                head,
                "a subscriber cannot be async; send the event's facts to a channel",
            );
        } else {
            self.check_asyncness(kind, asyncness, head, mistakes);
        }
    }

    fn check_asyncness(
        &self,
        kind: Kind,
        asyncness: Asyncness,
        tokens: impl ToTokens,
        mistakes: &mut Mistakes,
    ) {
        let name = &self.name;
        match (self.role, asyncness) {
            (Role::Task(Asyncness::Sync), Asyncness::Async) => {
                let message = format!(
                    "this is async, but `{name}` is a sync task; remove `async`, or make `work` an `async fn`"
                );
                mistakes.add(tokens, message);
            }
            (Role::Task(Asyncness::Async), Asyncness::Sync) if kind.wraps() => {
                let message = format!(
                    "`{name}` is an async task, so this must be `async` too, and end `next.run(task, cx)` with `.await`"
                );
                mistakes.add(tokens, message);
            }
            _ => {}
        }
    }
}

/// The paths in an entry's gates and `with:`, each with whether it is a gate.
fn readers(entry: &Entry) -> impl Iterator<Item = (&Path, bool)> {
    let gates = entry
        .gates
        .iter()
        .flatten()
        .filter_map(|gate| match &gate.form {
            GateForm::Reader(Reader::Path(path)) => Some((path, true)),
            _ => None,
        });
    gates.chain(match &entry.subject {
        Subject::Object(object)
            if let Source::PerRun {
                reader: Reader::Path(path),
                ..
            } = &object.source =>
        {
            Some((path, false))
        }
        Subject::Retry(retry) if let Some(Reader::Path(path)) = &retry.retry_after => {
            Some((path, false))
        }
        _ => None,
    })
}
