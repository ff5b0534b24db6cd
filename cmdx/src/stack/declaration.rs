//! A block's statements, as constant data.

use std::any::TypeId;

use super::identity::Identity;

/// Implemented by `#[task]` and `#[stack]` on an impl.
pub trait Declared {
    /// The block's statements.
    const DECLARATION: &'static Declaration;
}

/// The type of a dependency that a run cannot do without.
pub type Need = Option<fn() -> TypeId>;

/// One annotated impl.
#[derive(Debug)]
pub struct Declaration {
    /// The task or stack.
    pub identity: Identity,
    /// The key of the crate that declares a stack; zero for tasks and `Bare`.
    pub krate: u64,
    /// The stack that the block extends.
    pub parent: Option<&'static Declaration>,
    /// The block's changes.
    pub changes: &'static [Change],
}

impl Declaration {
    pub(crate) const EMPTY: Self = Self {
        identity: Identity::anonymous(""),
        krate: 0,
        parent: None,
        changes: &[],
    };

    /// Whether this block or a parent has a statement about anything but middleware.
    pub(crate) const fn may_have_callbacks(&self) -> bool {
        let mut changes = self.changes;
        while let [change, rest @ ..] = changes {
            if !matches!(change.kind.table(), Table::Layers | Table::Dependencies) {
                return true;
            }
            changes = rest;
        }
        matches!(self.parent, Some(parent) if parent.may_have_callbacks())
    }
}

/// One change to one table.
#[derive(Debug)]
pub struct Change {
    /// The statement's first argument.
    pub kind: Kind,
    /// What is added or removed.
    pub subject: Identity,
    /// The change.
    pub op: Op,
    /// The `name:` option.
    pub label: Option<Identity>,
    /// The source text of `if:` and of `unless:`.
    pub gates: [Option<&'static str>; 2],
    /// The block that holds the statement.
    pub stack: &'static str,
    /// The key under which the compiler knows the entry's type, or zero if it does not.
    pub key: u64,
}

impl Change {
    /// Stands in for the layer when a task's own method is at fault.
    pub(crate) const fn method(name: &'static str) -> Self {
        Self {
            kind: Kind::Method,
            subject: Identity::anonymous(name),
            op: Op::Append,
            label: None,
            gates: [None, None],
            stack: "",
            key: 0,
        }
    }

    /// A parameter of type `ty` that a block's method takes by value.
    pub const fn dependency(
        ty: &'static str,
        need: Need,
        method: &'static str,
        stack: &'static str,
    ) -> Self {
        Self {
            op: Op::Needs(need),
            kind: Kind::Dependency,
            label: Some(Identity::anonymous(method)),
            stack,
            ..Self::method(ty)
        }
    }
}

/// How a change changes its table.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    /// Add at the end.
    Append,
    /// `at:`.
    At(i64),
    /// `after:` and `before:`.
    Between(&'static [Identity], &'static [Identity]),
    /// `replace:`.
    Replace(Identity),
    /// Append a middleware that `after:` or `before:` names, unless it is present.
    Ensure,
    /// `move:`, to where this `At` or `Between` says.
    Move(&'static Op),
    /// Nothing: a method takes this dependency.
    Needs(Need),
    /// Remove every match of the subject.
    Remove,
    /// Remove by index.
    RemoveAt(i64),
    /// Remove everything of this kind.
    Clear,
}

/// The tables that a stack keeps. Kinds that run the same way share one, to keep types short.
#[derive(Clone, Copy, Debug)]
pub enum Table {
    /// Middleware.
    Layers,
    /// `around_execution` callbacks.
    Arounds,
    /// All other callbacks.
    Callbacks,
    /// Retry, deprecation and telemetry.
    Policies,
    /// Parameters taken by value, which only `explain()` reads.
    Dependencies,
}

macro_rules! kinds {
    ($($kind:ident $name:literal $table:ident,)*) => {
        /// What a statement registers, in the order in which a run reaches it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $(#[doc = $name] $kind,)*
        }

        impl Kind {
            pub(crate) const fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }

            pub(crate) const fn table(self) -> Table {
                match self { $(Self::$kind => Table::$table,)* }
            }

            pub(crate) const fn bit(self) -> u32 {
                1 << self as u32
            }
        }
    };
}

impl Kind {
    /// Whether it is a callback or a method that takes no `next`.
    pub(crate) const fn is_plain_callback(self) -> bool {
        matches!(self.table(), Table::Callbacks)
    }
}

kinds! {
    Middleware "middleware" Layers,
    Deprecation "deprecation" Policies,
    BeforeExecution "before_execution" Callbacks,
    BeforeValidation "before_validation" Callbacks,
    AroundExecution "around_execution" Arounds,
    Retry "retry" Policies,
    Method "method" Callbacks,
    AfterExecution "after_execution" Callbacks,
    OnComplete "on_complete" Callbacks,
    OnInterrupted "on_interrupted" Callbacks,
    OnSuccess "on_success" Callbacks,
    OnSkipped "on_skipped" Callbacks,
    OnFailed "on_failed" Callbacks,
    OnOk "on_ok" Callbacks,
    OnKo "on_ko" Callbacks,
    Telemetry "telemetry" Policies,
    Dependency "dependency" Dependencies,
}
