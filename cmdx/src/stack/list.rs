//! Type-level lists of entries.

use std::marker::PhantomData;

use super::declaration::{Change, Declared};

/// The entry that change `N` of `Owner`'s block registers. `Owner` holds its code, in a trait impl
/// numbered `N`, so that `Self` means there what it means in the block.
pub struct Entry<Owner, const N: usize, Gating = Ungated, const SHAPE: u8 = WHOLE>(
    pub(crate) PhantomData<fn(Owner, Gating)>,
);

/// The shape of an entry that is one function.
pub const WHOLE: u8 = 0;

/// The shape of a shared middleware that has `before` and `after`.
pub const HALVES: u8 = 1;

/// The shape of a layer whose gate is known to be closed.
pub const CLOSED: u8 = 2;

/// An entry with no `if:` or `unless:`.
pub struct Ungated;

/// An entry with an `if:` or an `unless:`.
pub struct Gated;

impl<Owner: Declared, const N: usize, Gating> Entry<Owner, N, Gating> {
    pub(crate) const CHANGE: &'static Change = &Owner::DECLARATION.changes[N];
}

/// The empty list.
pub struct Nil;

/// An entry and the rest of the list.
pub struct Cons<Head, Tail>(PhantomData<fn(Head, Tail)>);

/// Operations on a list. All are total, so that no use needs a `where` clause.
pub trait List {
    /// How many entries it has.
    const LEN: usize;
    /// The first entry.
    type Head;
    /// All but the first.
    type Tail: List;
    /// This list, then `Rest`.
    type Then<Rest: List>: List;
    /// The entries that `M` keeps.
    type Filter<M: Mask>: List;
    /// `Empty` if this list is, else `Other`.
    type IfEmpty<Empty, Other>;
}

impl List for Nil {
    const LEN: usize = 0;
    type Head = Nil;
    type Tail = Nil;
    type Then<Rest: List> = Rest;
    type Filter<M: Mask> = Nil;
    type IfEmpty<Empty, Other> = Empty;
}

impl<H, T: List> List for Cons<H, T> {
    const LEN: usize = T::LEN + 1;
    type Head = H;
    type Tail = T;
    type Then<Rest: List> = Cons<H, T::Then<Rest>>;
    type Filter<M: Mask> = M::Put<H, T::Filter<M::Rest>>;
    type IfEmpty<Empty, Other> = Other;
}

/// A list of bits.
pub trait Mask {
    /// All but the first.
    type Rest: Mask;
    /// `L`, with `E` in front if the first bit is set.
    type Put<E, L: List>: List;
}

/// A set bit.
pub struct One<Rest>(PhantomData<Rest>);

/// A clear bit.
pub struct Zero<Rest>(PhantomData<Rest>);

impl<R: Mask> Mask for One<R> {
    type Rest = R;
    type Put<E, L: List> = Cons<E, L>;
}

impl<R: Mask> Mask for Zero<R> {
    type Rest = R;
    type Put<E, L: List> = L;
}

impl Mask for Nil {
    type Rest = Nil;
    type Put<E, L: List> = L;
}

/// The four lists of a stack, in the order of [`Table`](super::declaration::Table).
pub struct Lists<L, A, H, P>(PhantomData<fn(L, A, H, P)>);

/// Names the parts of `Lists`.
pub trait Tables {
    /// Middleware.
    type Layers: List;
    /// `around_execution` callbacks.
    type Arounds: List;
    /// All other callbacks.
    type Callbacks: List;
    /// Retry, deprecation and telemetry.
    type Policies: List;
}

impl<L: List, A: List, H: List, P: List> Tables for Lists<L, A, H, P> {
    type Layers = L;
    type Arounds = A;
    type Callbacks = H;
    type Policies = P;
}
