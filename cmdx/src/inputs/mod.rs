//! The checks on fields, and the errors that they find.

pub(crate) mod checks;
#[cfg(all(feature = "regex", feature = "schemars"))]
mod dialect;
pub(crate) mod errors;
pub(crate) mod field_probe;
pub(crate) mod nested;
pub(crate) mod nested_probe;
pub(crate) mod path;
#[cfg(feature = "regex")]
pub(crate) mod pattern;
#[cfg(feature = "schemars")]
pub(crate) mod schema;
pub(crate) mod spelling;
pub(crate) mod transform;
pub(crate) mod violation;

/// The traits that generated code needs in scope, imported with no names so that they hide none of
/// the user's.
pub mod autoref {
    pub use super::field_probe::{
        EnterPointer as _, EnterText as _, OfAlways as _, OfBytes as _, OfCollection as _,
        OfIterable as _, OfNothing as _, OfOptional as _, OfOther as _, OfText as _,
        OpenOption as _, Stay as _,
    };
    pub use super::nested_probe::{OfNested as _, OfPlain as _, Untouched as _};
    #[cfg(feature = "schemars")]
    pub use super::spelling::AsListed as _;
    pub use super::spelling::{AsIs as _, AsRead as _, ByDebug as _, BySerialize as _};
}
