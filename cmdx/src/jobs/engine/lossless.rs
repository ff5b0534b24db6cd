//! Finding the values that JSON turns into others: it writes `null` for all that it cannot emit apart.

use serde::ser::{self, Error as _, Serialize};
use serde_json::{Error, Result};

/// Fails if the value holds a float that is not finite, or a `Some` that would be read as `None`.
pub(super) fn check(value: &(impl Serialize + ?Sized)) -> Result<()> {
    value.serialize(Check { is_in_some: false })
}

struct Check {
    is_in_some: bool,
}

/// Implements methods for values that JSON keeps.
macro_rules! keeps {
    ($($method:ident($($argument:ty),*) -> $output:ty = $value:expr;)*) => {
        $(fn $method(self, $(_: $argument),*) -> Result<$output> {
            Ok($value)
        })*
    };
    ($($method:ident($argument:ty))*) => {
        keeps! { $($method($argument) -> () = ();)* }
    };
}

impl ser::Serializer for Check {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Parts;
    type SerializeTuple = Parts;
    type SerializeTupleStruct = Parts;
    type SerializeTupleVariant = Parts;
    type SerializeMap = Parts;
    type SerializeStruct = Parts;
    type SerializeStructVariant = Parts;

    keeps! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
    }

    keeps! {
        serialize_unit_variant(&'static str, u32, &'static str) -> () = ();
        serialize_seq(Option<usize>) -> Parts = Parts;
        serialize_tuple(usize) -> Parts = Parts;
        serialize_tuple_struct(&'static str, usize) -> Parts = Parts;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Parts = Parts;
        serialize_map(Option<usize>) -> Parts = Parts;
        serialize_struct(&'static str, usize) -> Parts = Parts;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Parts = Parts;
    }

    fn serialize_f32(self, number: f32) -> Result<()> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<()> {
        match number.is_finite() {
            true => Ok(()),
            false => Err(Error::custom(format_args!("JSON has no number {number}"))),
        }
    }

    fn serialize_none(self) -> Result<()> {
        match self.is_in_some {
            true => Err(Error::custom(
                "JSON has the same `null` for `None` and for a `Some` that holds nothing",
            )),
            false => Ok(()),
        }
    }

    fn serialize_unit(self) -> Result<()> {
        self.serialize_none()
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<()> {
        self.serialize_none()
    }

    fn serialize_some<V: Serialize + ?Sized>(self, value: &V) -> Result<()> {
        value.serialize(Self { is_in_some: true })
    }

    fn serialize_newtype_struct<V: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &V,
    ) -> Result<()> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<V: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &V,
    ) -> Result<()> {
        check(value)
    }
}

/// Checks each part of a compound value.
struct Parts;

macro_rules! parts {
    ($($kind:ident { $($method:ident($($name:ty)?))* })*) => {
        $(impl ser::$kind for Parts {
            type Ok = ();
            type Error = Error;

            $(fn $method<V: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &V) -> Result<()> {
                check(value)
            })*

            fn end(self) -> Result<()> {
                Ok(())
            }
        })*
    };
}

parts! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(&'static str) }
    SerializeStructVariant { serialize_field(&'static str) }
}
