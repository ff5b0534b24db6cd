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
    /// What else could be the same item.
    pub kin: Kin,
    /// Where a middleware says that it belongs.
    pub placement: &'static Placement,
}

/// How far an [`Identity`]'s `id` tells its item from others.
#[derive(Clone, Copy, Debug)]
pub enum Kin {
    /// All the way.
    Exact,
    /// All forms of a generic type share one, which is zero if the type mentions the task's generics. This
    /// holds a hash of how the type is spelled.
    Generic(u64),
    /// It is zero, and the name stands for every form of a generic type, as in `Needs<_>`.
    Family,
    /// It is a hash of a method's path and of the module that spells it so. This holds the `id` that the
    /// method has if its owner is a stack, or zero if the compiler has not been asked about the owner.
    Method(u64),
}

/// The options `outside`, `inside` and `counts_as` of a `#[middleware]`.
#[derive(Debug)]
pub struct Placement {
    /// It must wrap every entry of these types.
    pub outside: &'static [Identity],
    /// An entry of each of these types must wrap it, if the stack has one.
    pub inside: &'static [Identity],
    /// It is an entry of these types too, to the layers that are placed by them.
    pub counts_as: &'static [Identity],
}

impl Placement {
    pub(super) const ANYWHERE: Self = Self {
        outside: &[],
        inside: &[],
        counts_as: &[],
    };
}

/// Whether a name is that of an entry.
pub(super) enum Fit {
    Yes,
    Maybe,
    No,
}

impl Identity {
    /// An entry that nothing can name but its label.
    pub const fn anonymous(name: &'static str) -> Self {
        Self {
            id: 0,
            name,
            kin: Kin::Exact,
            placement: &Placement::ANYWHERE,
        }
    }

    /// The item defined at `place`, within the crate or stack that `scope` stands for.
    pub const fn new(name: &'static str, scope: u64, place: &str) -> Self {
        let id = hash(scope, place.as_bytes());
        Self {
            id,
            ..Self::anonymous(name)
        }
    }

    /// The same item, with this kin.
    pub const fn with_kin(self, kin: Kin) -> Self {
        Self { kin, ..self }
    }

    /// The same type, with a hash of how a statement spells it.
    pub const fn spelled(self, spelling: u64) -> Self {
        match self.kin {
            Kin::Generic(_) => self.with_kin(Kin::Generic(spelling)),
            _ => self,
        }
    }

    /// Whether `other` is this item or, if that is generic, some form of it.
    pub(super) const fn covers(&self, other: &Self) -> bool {
        match (self.kin, other.kin) {
            (Kin::Generic(_) | Kin::Family, Kin::Generic(_)) if self.id == 0 || other.id == 0 => {
                self.has_name_of(other)
            }
            _ => self.id == other.id && self.id != 0,
        }
    }

    /// Whether `other` says that it counts as this item.
    pub(super) const fn is_played_by(&self, other: &Self) -> bool {
        let mut roles = other.placement.counts_as;
        while let [role, rest @ ..] = roles {
            if self.covers(role) {
                return true;
            }
            roles = rest;
        }
        false
    }

    pub(super) const fn has_name_of(&self, other: &Self) -> bool {
        hash(0, self.name.as_bytes()) == hash(0, other.name.as_bytes())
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
