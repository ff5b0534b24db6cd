//! Finds the methods that statements name, and checks closures and methods against their role.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::spanned::Spanned;
use syn::{
    Expr, ExprClosure, FnArg, ImplItem, ItemImpl, Path, ReceiverKind, ReturnType, Signature, Type,
};

use super::{Block, Colour, Role};
use crate::attribute::at;
use crate::mistakes::Mistakes;
use crate::spelling::{last_name, owner, ungroup, ungroup_type};
use crate::statement::{Entry, GateForm, Kind, Reader, Source, Step, Subject};

/// What a role asks of a signature.
pub struct Shape<'a> {
    /// Such as "a gate".
    pub role: &'a str,
    /// The signature to show.
    pub usage: &'a str,
    /// How many parameters it may have, the task included.
    pub parameters: std::ops::RangeInclusive<usize>,
    /// Whether it may take the task mutably, and be async.
    pub acts: bool,
    /// Whether it must declare a return type.
    pub answers: bool,
}

impl Shape<'_> {
    /// Reports the first way in which the signature does not fit. Types are left to the compiler.
    pub fn admits(&self, signature: &Signature, mistakes: &mut Mistakes) -> bool {
        let Some((tokens, problem)) = self.problem(signature) else {
            return true;
        };
        mistakes.add(
            tokens,
            format!("{} {problem}; write `{}`", self.role, self.usage),
        );
        false
    }

    fn problem(&self, signature: &Signature) -> Option<(TokenStream, &'static str)> {
        if let Some(keyword) = signature.asyncness.filter(|_| !self.acts) {
            return Some((keyword.to_token_stream(), "cannot be async"));
        }
        let inputs = &signature.inputs;
        if let Some(extra) = inputs.iter().nth(*self.parameters.end()) {
            return Some((extra.to_token_stream(), "is not given this argument"));
        }
        if inputs.len() < *self.parameters.start() {
            return Some((signature.ident.to_token_stream(), "is missing a parameter"));
        }
        for input in inputs.iter().take(2) {
            match mutability(input) {
                None => return Some((input.to_token_stream(), "only borrows this")),
                Some(true) if !self.acts && matches!(input, FnArg::Receiver(_)) => {
                    return Some((input.to_token_stream(), "cannot change the task"));
                }
                _ => {}
            }
        }
        let is_silent = matches!(signature.output, ReturnType::Default);
        (self.answers && is_silent)
            .then(|| (signature.ident.to_token_stream(), "must return a value"))
    }
}

/// Whether a parameter is `&mut`; `None` if it is no reference.
pub fn mutability(input: &FnArg) -> Option<bool> {
    let ty = match input {
        FnArg::Typed(typed) => &typed.ty,
        FnArg::Receiver(receiver) => match &receiver.kind {
            ReceiverKind::Reference(_, _, mutability) => return Some(mutability.is_some()),
            ReceiverKind::Typed(_, ty) => ty,
            _ => return None,
        },
    };
    match ungroup_type(ty) {
        Type::Reference(reference) => Some(reference.mutability.is_some()),
        _ => None,
    }
}

/// The impl's method of this name.
pub fn find<'a>(item: &'a ItemImpl, name: &str) -> Option<&'a Signature> {
    item.items.iter().find_map(|member| match member {
        ImplItem::Fn(method) if syn::ext::IdentExt::unraw(&method.sig.ident) == name => {
            Some(&method.sig)
        }
        _ => None,
    })
}

/// Calls a function with as many of `arguments` as it takes. A type error then points at the
/// parameter or the return type that causes it.
pub fn call(path: impl ToTokens, signature: &Signature, arguments: &[&str]) -> TokenStream {
    let arguments = signature.inputs.iter().zip(arguments).map(|(input, name)| {
        let span = match input {
            FnArg::Typed(typed) => typed.ty.span(),
            FnArg::Receiver(receiver) => receiver.span(),
        };
        Ident::new(name, at(span))
    });
    let span = at(result_span(signature));
    let path = path.into_token_stream().into_iter().map(|mut token| {
        token.set_span(token.span().located_at(span));
        token
    });
    quote_spanned!(span=> #(#path)*(#(#arguments),*))
}

/// [`call`], for a function that returns `Flow` or nothing.
pub fn call_for_flow(
    path: impl ToTokens,
    signature: &Signature,
    arguments: &[&str],
) -> TokenStream {
    let call = call(path, signature, arguments);
    quote_spanned!(at(result_span(signature))=> __cmdx::into_flow(#call))
}

/// The return type, or the name if there is none.
pub fn result_span(signature: &Signature) -> proc_macro2::Span {
    match &signature.output {
        ReturnType::Type(_, ty) => ty.span(),
        ReturnType::Default => signature.ident.span(),
    }
}

/// `async |…| …` and `|…| async { … }` are both async.
pub fn closure_colour(closure: &ExprClosure) -> Colour {
    match ungroup(&closure.body) {
        Expr::Async(_) => Colour::Async,
        _ => Colour::of(closure.asyncness),
    }
}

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
        let entries = self.steps.iter().filter_map(Step::entry);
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

    pub(super) fn check_callables(&self, step: &Step, mistakes: &mut Mistakes) {
        let Some(entry) = step.entry() else { return };
        for (path, is_gate) in readers(entry) {
            let (role, usage) = match (is_gate, step.kind.0) {
                (true, "retry") => (
                    "a retry's gate",
                    "fn name(&self, error: &(dyn Error + Send + Sync + 'static)) -> bool",
                ),
                (true, _) => ("a gate", "fn name(&self) -> bool"),
                (false, _) => ("a `with:` method", "fn name(&self) -> TheMiddleware"),
            };
            let shape = Shape {
                role,
                usage,
                parameters: 0..=2,
                acts: false,
                answers: true,
            };
            self.check_method(path, &shape, mistakes);
        }
        match &entry.subject {
            Subject::Closure(closure) => self.check_closure(step.kind, closure, mistakes),
            Subject::Method(path) if step.kind.0 != "telemetry" => {
                self.check_callback(step.kind, path, mistakes)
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
        shape.admits(signature, mistakes).then_some(signature)
    }

    fn check_callback(&self, kind: Kind, path: &Path, mistakes: &mut Mistakes) {
        let shape = if kind.wraps() {
            let usage = "fn name(&mut self, cx: &mut RunContext, next: impl Next<Self>) -> Flow";
            Shape {
                role: "a method that wraps the run",
                usage,
                parameters: 3..=3,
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
                answers: false,
            }
        };
        if let Some(signature) = self.check_method(path, &shape, mistakes) {
            self.check_colour(kind, Colour::of(signature.asyncness), path, mistakes);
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
        let colour = closure_colour(closure);
        if !counts.contains(&inputs.len()) {
            mistakes.add(head, usage);
        } else if kind.0 == "telemetry" && colour == Colour::Async {
            mistakes.add(
                head,
                "a subscriber cannot be async; send the event's facts to a channel",
            );
        } else {
            self.check_colour(kind, colour, head, mistakes);
        }
    }

    fn check_colour(
        &self,
        kind: Kind,
        colour: Colour,
        tokens: impl ToTokens,
        mistakes: &mut Mistakes,
    ) {
        let name = &self.name;
        match (self.role, colour) {
            (Role::Task(Colour::Sync), Colour::Async) => {
                let message = format!(
                    "this is async, but `{name}` is a sync task; remove `async`, or make `work` an `async fn`"
                );
                mistakes.add(tokens, message);
            }
            (Role::Task(Colour::Async), Colour::Sync) if kind.wraps() => {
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
        Subject::Object(object) if let Source::PerRun(Reader::Path(path)) = &object.source => {
            Some((path, false))
        }
        _ => None,
    })
}
