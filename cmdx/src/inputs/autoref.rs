//! The traits that generated code needs in scope, imported with no names so that they hide none of the
//! user's.

pub use super::field_probe::{
    EnterPointer as _, EnterText as _, OfAlways as _, OfBytes as _, OfCollection as _,
    OfIterable as _, OfNothing as _, OfOptional as _, OfOther as _, OfText as _, OpenOption as _,
    Stay as _,
};
pub use super::nested_probe::{OfNested as _, OfPlain as _, Untouched as _};
#[cfg(feature = "schemars")]
pub use super::spelling::AsListed as _;
pub use super::spelling::{AsIs as _, AsRead as _, ByDebug as _, BySerialize as _};
