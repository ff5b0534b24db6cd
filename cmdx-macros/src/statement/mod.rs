//! `register!` and `deregister!`: tokens are [parsed](parse) into arguments, and those are
//! [checked](check) and read as the changes below.

mod check;
mod kind;
mod options;
mod parse;
mod values;

use proc_macro2::{Span, TokenStream};
use syn::{Expr, ExprClosure, LitStr, Path, Type};

use crate::support::mistakes::Mistakes;
use crate::support::spelling::{Verb, owner};
pub use kind::{Kind, NAMES, Table};
pub use parse::{expressions, leading_names};

/// One change to one table. A statement makes one for each callback and each neighbour.
pub struct Change {
    pub kind: Kind,
    /// Where errors about the change point.
    pub span: Span,
    pub action: Action,
    /// The statement's lint attributes.
    pub lints: TokenStream,
}

/// What a change does.
pub enum Action {
    Add(Box<Entry>),
    Remove(Name),
    Move(Name, Place),
    RemoveAt(i64),
    Clear,
}

/// Something registered.
pub struct Entry {
    pub subject: Subject,
    pub place: Place,
    pub label: Option<LitStr>,
    /// Gates: the conditions that `if:` and `unless:` put on an entry.
    pub gates: [Option<Gate>; 2],
}

/// Where an entry goes.
#[derive(Clone)]
pub enum Place {
    End,
    At(i64),
    Between {
        after: Vec<Name>,
        before: Vec<Name>,
    },
    Replace(Box<Name>),
    /// A neighbour, appended unless it is present.
    IfMissing,
}

/// Refers to entries.
#[derive(Clone)]
pub enum Name {
    Type(Box<Type>),
    Label(LitStr),
    Method(Path),
    /// A method whose owner is a type. If that is a stack, this is what it registered as `Self::name`.
    StackMethod(Path),
}

/// What an entry runs.
pub enum Subject {
    Object(Box<Object>),
    Closure(Box<ExprClosure>),
    Method(Path),
    Retry(Box<Retry>),
    Deprecation { forbids: bool },
}

/// A value of a middleware, callback, subscriber or gate type.
#[derive(Clone)]
pub struct Object {
    pub ty: Type,
    pub source: Source,
}

/// Where an object comes from.
#[derive(Clone)]
pub enum Source {
    Default,
    /// Built on first use.
    Lazy(Expr),
    Const(Expr),
    /// From `with:`, or from `try_with:` if it `may_fail`.
    PerRun {
        reader: Reader,
        may_fail: bool,
    },
}

/// A function of the task.
#[derive(Clone)]
pub enum Reader {
    Closure(Box<ExprClosure>),
    Path(Path),
}

/// An `if:` or `unless:`.
#[derive(Clone)]
pub struct Gate {
    pub form: GateForm,
    pub text: String,
}

/// How a gate is asked.
#[derive(Clone)]
pub enum GateForm {
    Reader(Reader),
    Object(Box<Object>),
    /// A `bool` or a `Gate`, evaluated each time.
    Value(Expr),
    /// A call that gives a `bool` each time, or a `Gate` once: only the compiler can tell.
    Call(Expr),
}

/// The options of `register!(retry)`.
pub struct Retry {
    pub on: Vec<Match>,
    pub timeout: Option<Expr>,
    pub retry_after: Option<Reader>,
    /// Builder methods of the runtime's `Retry`, with their arguments.
    pub settings: Vec<(&'static str, Expr)>,
}

/// One item of `on:`: an error type, or a pattern of one.
pub struct Match {
    pub ty: Type,
    /// The pattern, with its guard if it has one.
    pub pattern: Option<TokenStream>,
}

impl Change {
    /// The entry that this change adds.
    pub fn entry(&self) -> Option<&Entry> {
        match &self.action {
            Action::Add(entry) => Some(entry),
            _ => None,
        }
    }

    /// Whether this change may take an entry out.
    pub fn removes(&self) -> bool {
        match &self.action {
            Action::Add(entry) => matches!(entry.place, Place::Replace(_)),
            action => !matches!(action, Action::Move(..)),
        }
    }

    /// The type or the owner by which this change names an entry that may be there.
    pub fn named_type(&self) -> Option<Type> {
        let name = match &self.action {
            Action::Remove(name) | Action::Move(name, _) => name,
            Action::Add(entry) => match (&entry.place, &entry.subject) {
                (Place::Replace(name), _) => name,
                (Place::IfMissing, Subject::Object(object)) => return Some(object.ty.clone()),
                _ => return None,
            },
            _ => return None,
        };
        match name {
            Name::Type(ty) => Some((**ty).clone()),
            Name::StackMethod(path) => owner(path).map(|owner| syn::parse_quote!(#owner)),
            _ => None,
        }
    }
}

/// A statement's changes; none if it has a mistake. `generic` names what an instance may not mention.
pub fn read(
    verb: Verb,
    call: &syn::Macro,
    generic: &[String],
    mistakes: &mut Mistakes,
) -> Vec<Change> {
    let before = mistakes.count();
    let changes = parse::statement(call, mistakes)
        .and_then(|statement| check::changes(verb, statement, generic, mistakes));
    changes
        .filter(|_| mistakes.count() == before)
        .unwrap_or_default()
}

/// Expands a statement that no attribute consumed.
pub fn stray(name: &str, input: TokenStream) -> TokenStream {
    // The attributes leave this behind, so that the user's import counts as used.
    if input.to_string() == "__used" {
        return TokenStream::new();
    }
    let message = format!(
        "`{name}!` works only directly inside an impl under `#[task]` or `#[stack]`; add the \
         attribute to the impl, or move this there"
    );
    syn::Error::new(Span::call_site(), message).to_compile_error()
}
