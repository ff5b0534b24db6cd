//! Finding the crate's global stack, which may not exist.
//!
//! A stack needs it as a type, so it glob-imports [`fallback`] and then the crate root, whose
//! alias wins. That costs one import for each name in the root: too much for thousands of tasks.
//! A task needs it only in expressions, where inference finds the one impl of [`GlobalOf`].
//!
//! A library also offers its global stack to the package's other targets, in both ways. That stack may be
//! private, so a public type stands in for it.

use std::marker::PhantomData;

use super::declaration::Declaration;
use super::identity::hash;
use super::message::Message;
use super::{Bare, Stack};

/// What a crate with no global stack resolves the alias to.
pub mod fallback {
    /// The name of this alias is what the user reads in the error for a second global stack.
    pub type OnlyOneGlobalStackPerCrate = crate::Bare;
}

/// Carries the alias out of the block that imports it.
pub trait Locate {
    /// The global stack, or `Bare`.
    type Global: Stack;
}

/// Tells the current crate from others. `target` separates a package's like-named targets.
pub const fn crate_key(module_path: &str, target: u64) -> u64 {
    let path = module_path.as_bytes();
    let mut end = 0;
    while end < path.len() && path[end] != b':' {
        end += 1;
    }
    hash(target, path.split_at(end).0)
}

/// The crate with this key, whose global stack is `S`.
pub struct Crate<const KEY: u64, S = Bare>(PhantomData<S>, bool);

/// Implemented by `#[stack(global)]`. `IN_ROOT` is false for a misplaced or second one.
pub trait GlobalOf<S, const IN_ROOT: bool> {}

impl<const KEY: u64, S> Crate<KEY, S>
where
    Crate<KEY>: GlobalOf<S, true>,
{
    /// Hides [`NoGlobal::THIS`] where there is a global stack.
    pub const THIS: Self = Self(PhantomData, true);
}

/// Supplies `THIS` for a crate with no global stack.
pub trait NoGlobal {
    /// The crate.
    const THIS: Self;
}

impl<const KEY: u64> NoGlobal for Crate<KEY> {
    const THIS: Self = Self(PhantomData, false);
}

impl<const KEY: u64, S> Crate<KEY, S> {
    /// The crate's own key if it has a global stack, and otherwise that of its package's library.
    pub const fn key_or(self, library: u64) -> u64 {
        if self.1 { KEY } else { library }
    }
}

impl<const KEY: u64, S: Stack> Crate<KEY, S> {
    /// The global stack's declaration.
    pub const fn declaration(self) -> &'static Declaration {
        S::DECLARATION
    }

    /// The global stack, for inference.
    pub const fn global(self) -> PhantomData<S> {
        self.0
    }

    /// Stops compilation if a block in the crate with the key `own` extends what would lose the global stack.
    #[track_caller]
    pub const fn keep_global(self, block: &Declaration, own: u64) {
        if S::DECLARATION.krate != 0
            && let Some(parent) = block.parent
            && parent.krate != own
            && parent.krate != S::DECLARATION.krate
            && parent.krate != 0
        {
            let (parent, global) = (parent.identity.name, S::DECLARATION.identity.name);
            let mut message = Message::new();
            message.push(&[
                "`",
                parent,
                "` is another crate's stack, so extending it loses ",
            ]);
            message.push(&[
                "this crate's global stack `",
                global,
                "`; add `without_global` ",
            ]);
            message.push(&[
                "if you mean that, or let `",
                global,
                "` extend `",
                parent,
                "`",
            ]);
            panic!("{}", message.as_str());
        }
    }
}

/// Whether the alias in the crate root names the stack with this id.
pub const fn is_global<Here: Locate>(id: u64) -> bool {
    super::parent::<Here::Global>().identity.id == id
}

/// Stops compilation if a global stack's alias is not the crate root's.
#[track_caller]
pub const fn in_crate_root<Here: Locate>(module_path: &str) {
    let nested = crate_key(module_path, 0) != hash(0, module_path.as_bytes());
    assert!(
        !nested && !is_global::<Here>(0),
        "`#[stack(global)]` belongs in the crate root (lib.rs or main.rs), outside any module or \
         function; move this impl there",
    );
}
