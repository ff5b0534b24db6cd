//! Applies a [`Plan`](super::plan::Plan) to a list, in the type system.
//!
//! Stable Rust cannot compute with a const parameter, so each value has an impl of its own.

use std::marker::PhantomData;

use super::list::{Cons, List, Lists, Mask, Nil, One, Tables, Zero};
use super::plan::ABSENT;

/// A function from list to list.
pub trait Edit {
    /// The result.
    type Of<L: List>: List;
}

impl Edit for () {
    type Of<L: List> = L;
}

impl<First: Edit, Second: Edit> Edit for (First, Second) {
    type Of<L: List> = Second::Of<First::Of<L>>;
}

/// One edit for each of the four tables.
pub trait Edits {
    /// The parent's tables, edited.
    type Of<Parent: Tables>: Tables;
}

/// The edits of `Owner`'s block.
pub struct Edited<Owner, L, A, H, P>(PhantomData<(Owner, L, A, H, P)>);

impl<Owner, L: Edit, A: Edit, H: Edit, P: Edit> Edits for Edited<Owner, L, A, H, P> {
    type Of<T: Tables> =
        Lists<L::Of<T::Layers>, A::Of<T::Arounds>, H::Of<T::Callbacks>, P::Of<T::Policies>>;
}

/// Applies `Edits` to a parent's tables. As the parent is `Self` here, the compiler waits until
/// it is known, rather than going on with half-known lists.
pub trait Apply<E> {
    /// The result.
    type Tables: Tables;
}

impl<Parent: Tables, E: Edits> Apply<E> for Parent {
    type Tables = E::Of<Parent>;
}

/// Adds a list at the end.
pub struct Append<Own>(PhantomData<Own>);

impl<Own: List> Edit for Append<Own> {
    type Of<L: List> = L::Then<Own>;
}

/// Adds one entry at a position.
pub struct Insert<P, E>(PhantomData<(P, E)>);

impl<P: Position, E> Edit for Insert<P, E> {
    type Of<L: List> = P::Insert<E, L>;
}

/// Keeps the entries whose bits are set in a tuple of eight bytes.
pub struct Keep<Bytes>(PhantomData<Bytes>);

/// Rearranges a list by a tuple of 64 positions.
pub struct Permute<Positions>(PhantomData<Positions>);

/// A number, as a type.
pub struct At<const N: u8>;

/// A position in a list.
pub trait Position {
    /// `L` with `E` at this position.
    type Insert<E, L: List>: List;
    /// The entry of `L` at this position, then `Rest`.
    type Pick<L: List, Rest: List>: List;
}

impl Position for At<ABSENT> {
    type Insert<E, L: List> = L;
    type Pick<L: List, Rest: List> = Rest;
}

impl Position for At<0> {
    type Insert<E, L: List> = Cons<E, L>;
    type Pick<L: List, Rest: List> = Cons<L::Head, Rest>;
}

macro_rules! positions {
    ($last:literal) => {};
    ($previous:literal $this:literal $($more:literal)*) => {
        impl Position for At<$this> {
            type Insert<E, L: List> = Cons<L::Head, <At<$previous> as Position>::Insert<E, L::Tail>>;
            type Pick<L: List, Rest: List> = <At<$previous> as Position>::Pick<L::Tail, Rest>;
        }
        positions!($this $($more)*);
    };
}

positions! {
    0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34
    35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63
}

/// Eight bits of a mask.
pub trait Byte {
    /// These bits, lowest first, then `Rest`.
    type Bits<Rest: Mask>: Mask;
}

/// Implements [`Byte`] for 0 to 255. Splitting the values into even and odd places, eight times
/// over, spells out their bits.
macro_rules! bytes {
    (@mask $rest:ident) => { $rest };
    (@mask $rest:ident $bit:ident $($more:ident)*) => { $bit<bytes!(@mask $rest $($more)*)> };
    ([$($bit:ident)*] $value:literal) => {
        impl Byte for At<$value> {
            type Bits<Rest: Mask> = bytes!(@mask Rest $($bit)*);
        }
    };
    ([$($bit:ident)*] $($even:literal $odd:literal)*) => {
        bytes!([$($bit)* Zero] $($even)*);
        bytes!([$($bit)* One] $($odd)*);
    };
}

bytes! {
    []
    0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34
    35 36 37 38 39 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63 64 65 66
    67 68 69 70 71 72 73 74 75 76 77 78 79 80 81 82 83 84 85 86 87 88 89 90 91 92 93 94 95 96 97 98
    99 100 101 102 103 104 105 106 107 108 109 110 111 112 113 114 115 116 117 118 119 120 121 122
    123 124 125 126 127 128 129 130 131 132 133 134 135 136 137 138 139 140 141 142 143 144 145 146
    147 148 149 150 151 152 153 154 155 156 157 158 159 160 161 162 163 164 165 166 167 168 169 170
    171 172 173 174 175 176 177 178 179 180 181 182 183 184 185 186 187 188 189 190 191 192 193 194
    195 196 197 198 199 200 201 202 203 204 205 206 207 208 209 210 211 212 213 214 215 216 217 218
    219 220 221 222 223 224 225 226 227 228 229 230 231 232 233 234 235 236 237 238 239 240 241 242
    243 244 245 246 247 248 249 250 251 252 253 254 255
}

macro_rules! keep {
    (@mask) => { Nil };
    (@mask $byte:ident $($more:ident)*) => { $byte::Bits<keep!(@mask $($more)*)> };
    ($($byte:ident)*) => {
        impl<$($byte: Byte),*> Edit for Keep<($($byte,)*)> {
            type Of<L: List> = L::Filter<keep!(@mask $($byte)*)>;
        }
    };
}

keep!(B0 B1 B2 B3 B4 B5 B6 B7);

macro_rules! permute {
    (@list $list:ident) => { Nil };
    (@list $list:ident $at:ident $($more:ident)*) => {
        $at::Pick<$list, permute!(@list $list $($more)*)>
    };
    ($($at:ident)*) => {
        impl<$($at: Position),*> Edit for Permute<($($at,)*)> {
            type Of<L: List> = permute!(@list L $($at)*);
        }
    };
}

permute! {
    P0 P1 P2 P3 P4 P5 P6 P7 P8 P9 P10 P11 P12 P13 P14 P15 P16 P17 P18 P19 P20 P21 P22 P23 P24 P25
    P26 P27 P28 P29 P30 P31 P32 P33 P34 P35 P36 P37 P38 P39 P40 P41 P42 P43 P44 P45 P46 P47 P48 P49
    P50 P51 P52 P53 P54 P55 P56 P57 P58 P59 P60 P61 P62 P63
}
