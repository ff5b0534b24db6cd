//! Identities that constants can compare, which `TypeId` is not.

use std::marker::PhantomData;

use super::Stack;

/// Names one middleware, callback, method or label.
#[derive(Clone, Copy, Debug)]
pub struct Identity {
    /// Equal for the same item under any spelling.
    pub id: u64,
    /// What people read.
    pub name: &'static str,
}

impl Identity {
    /// An entry that nothing can name but its label.
    pub const fn anonymous(name: &'static str) -> Self {
        Self { id: 0, name }
    }

    /// The item defined at `place`, within the crate or stack that `scope` stands for.
    pub const fn new(name: &'static str, scope: u64, place: &str) -> Self {
        let id = hash(scope, place.as_bytes());
        Self { id, name }
    }
}

/// The FNV-1a hash, but never zero. It is written here because hashing crates do not run in
/// constants.
pub const fn hash(seed: u64, mut bytes: &[u8]) -> u64 {
    let mut state = seed ^ 0xcbf2_9ce4_8422_2325;
    while let [byte, rest @ ..] = bytes {
        state = (state ^ *byte as u64).wrapping_mul(0x0100_0000_01b3);
        bytes = rest;
    }
    state | 1
}

/// The type in a path such as `Base::notify`, whose methods a stack registers as `Self::notify`.
pub struct Owner<S: ?Sized>(PhantomData<S>);

impl<S: Stack> Owner<S> {
    /// Hides [`AnyOwner::ID`] for a stack.
    pub const ID: u64 = S::DECLARATION.identity.id;
}

/// Supplies `ID` for a type that is no stack.
pub trait AnyOwner {
    /// The scope of no stack's methods.
    const ID: u64 = 2;
}

impl<S: ?Sized> AnyOwner for Owner<S> {}
