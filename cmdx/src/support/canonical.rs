//! Serializes inputs to bytes that are equal only for equal inputs, whatever a hash table's order.
//!
//! JSON will not do: it writes `None`, `Some(None)` and NaN alike, and refuses tuple keys. Here a
//! value is a tag, an eight-byte length and a body, and the items of a set and of most maps are sorted.

use std::any::type_name;
use std::ops::Range;

use serde_core::ser::{self, Serialize, Serializer};

type Error = serde_json::Error;
type Result<T = ()> = std::result::Result<T, Error>;

struct Writer<'a>(&'a mut Vec<u8>, Order);

/// Whether two maps that differ only in their order are different.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    Ignored,
    /// It counts unless the map is known to have no order of its own.
    Counts,
}

/// An empty buffer that most inputs fit in.
fn buffer() -> Vec<u8> {
    Vec::with_capacity(512)
}

/// The bytes of the struct whose fields `write` gives.
pub(crate) fn fields(
    order: Order,
    write: impl FnOnce(&mut Compound<'_>) -> Result,
) -> Result<Vec<u8>> {
    let mut bytes = buffer();
    let mut fields = Writer(&mut bytes, order).open(MAP)?;
    write(&mut fields)?;
    fields.close()?;
    Ok(bytes)
}

/// The bytes of one value.
pub(crate) fn bytes(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut bytes = buffer();
    value.serialize(Writer(&mut bytes, Order::Ignored))?;
    Ok(bytes)
}

/// The bytes of a map, without the pairs whose value is `None`.
#[cfg(feature = "__db")]
pub(crate) fn without_nones(map: &[u8]) -> Vec<u8> {
    const HEAD: usize = 9;
    let size =
        |value: &[u8]| HEAD + u64::from_le_bytes(std::array::from_fn(|at| value[at + 1])) as usize;
    let (mut rest, mut body) = (&map[HEAD..], Vec::new());
    while !rest.is_empty() {
        let value = &rest[size(rest)..];
        let (pair, is_none) = (size(rest) + size(value), value[0] == b'n');
        if !is_none {
            body.extend(&rest[..pair]);
        }
        rest = &rest[pair..];
    }
    [&[MAP][..], &(body.len() as u64).to_le_bytes(), &body].concat()
}

/// A value with parts. They are written in place, and its length is filled in after them.
pub(crate) struct Compound<'a> {
    bytes: &'a mut Vec<u8>,
    order: Order,
    tag: u8,
    /// Where its body starts.
    body: usize,
    /// Where each part lies, if they are to be sorted.
    parts: Vec<Range<usize>>,
}

const MAP: u8 = b'm';
const ORDERED_MAP: u8 = b'p';
const SET: u8 = b'h';

/// Whether `I` is, or refers to, a type of this name from any module.
fn is_named<I>(name: &str) -> bool {
    let outermost = type_name::<I>()
        .trim_start_matches('&')
        .split(['<', '[', '('])
        .next();
    outermost
        .and_then(|path| path.rsplit_once("::"))
        .is_some_and(|(_, own)| own == name)
}

impl<'a> Writer<'a> {
    fn put(self, tag: u8, body: &[u8]) -> Result {
        self.0.push(tag);
        self.0.extend((body.len() as u64).to_le_bytes());
        self.0.extend(body);
        Ok(())
    }

    fn open(self, tag: u8) -> Result<Compound<'a>> {
        Writer(self.0, self.1).put(tag, &[])?;
        Ok(Compound {
            body: self.0.len(),
            bytes: self.0,
            order: self.1,
            tag,
            parts: Vec::new(),
        })
    }

    fn variant(self, name: &str) -> Result<Compound<'a>> {
        let mut compound = self.open(b'v')?;
        compound.push(name)?;
        Ok(compound)
    }
}

impl Compound<'_> {
    fn push(&mut self, item: &(impl Serialize + ?Sized)) -> Result {
        let start = self.bytes.len();
        let written = item.serialize(Writer(self.bytes, self.order));
        written.inspect_err(|_| self.bytes.truncate(start))?;
        if matches!(self.tag, MAP | ORDERED_MAP | SET) {
            self.parts.push(start..self.bytes.len());
        }
        Ok(())
    }

    fn with(mut self, item: &(impl Serialize + ?Sized)) -> Result {
        self.push(item)?;
        self.close()
    }

    fn close(self) -> Result {
        let (head, body) = self.bytes.split_at_mut(self.body);
        let length = (body.len() as u64).to_le_bytes();
        head[self.body - length.len()..].copy_from_slice(&length);
        if self.tag == ORDERED_MAP {
            // A map with at most one pair has no order.
            head[self.body - length.len() - 1] = if self.parts.len() > 2 {
                ORDERED_MAP
            } else {
                MAP
            };
            return Ok(());
        }
        let items = self.parts.chunks(if self.tag == MAP { 2 } else { 1 });
        let span = |parts: &[Range<usize>]| parts[0].start..parts[parts.len() - 1].end;
        if items.len() > 1 {
            let mut items: Vec<_> = items.map(|parts| &self.bytes[span(parts)]).collect();
            items.sort_unstable();
            let sorted = items.concat();
            self.bytes[self.body..].copy_from_slice(&sorted);
        }
        Ok(())
    }
}

macro_rules! numbers {
    ($($tag:literal $method:ident($ty:ty) as $wide:ty,)*) => {$(
        fn $method(self, value: $ty) -> Result {
            self.put($tag, &<$wide>::from(value).to_le_bytes())
        }
    )*};
}

impl<'a> Serializer for Writer<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    numbers! {
        b'b' serialize_bool(bool) as u8,
        b'c' serialize_char(char) as u32,
        b'i' serialize_i8(i8) as i128,
        b'i' serialize_i16(i16) as i128,
        b'i' serialize_i32(i32) as i128,
        b'i' serialize_i64(i64) as i128,
        b'i' serialize_i128(i128) as i128,
        b'u' serialize_u8(u8) as u128,
        b'u' serialize_u16(u16) as u128,
        b'u' serialize_u32(u32) as u128,
        b'u' serialize_u64(u64) as u128,
        b'u' serialize_u128(u128) as u128,
        b'f' serialize_f32(f32) as f64,
        b'f' serialize_f64(f64) as f64,
    }

    fn serialize_str(self, value: &str) -> Result {
        self.put(b's', value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Result {
        self.put(b'y', value)
    }

    fn serialize_none(self) -> Result {
        self.put(b'n', &[])
    }

    fn serialize_some<V: Serialize + ?Sized>(self, value: &V) -> Result {
        self.open(b'o')?.with(value)
    }

    fn serialize_unit(self) -> Result {
        self.put(b'l', &[])
    }

    fn serialize_unit_struct(self, _: &str) -> Result {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result {
        self.variant(variant)?.close()
    }

    fn serialize_newtype_struct<V: Serialize + ?Sized>(self, _: &str, value: &V) -> Result {
        value.serialize(self)
    }

    fn serialize_newtype_variant<V: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &V,
    ) -> Result {
        self.variant(variant)?.with(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound<'a>> {
        self.open(b'l')
    }

    /// serde has no sets, so a hash set is recognised by the name of its type, and stored digests
    /// depend on that. This covers every type that is itself called `HashSet`, such as those of
    /// `std` and `hashbrown`, with any hasher, and any alias or transparent wrapper of one. Any
    /// other set is written in the order of its iterator, which can cost a miss but never gives a
    /// wrong hit.
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result {
        let is_set = is_named::<I>("HashSet");
        let mut compound = self.open(if is_set { SET } else { b'l' })?;
        items
            .into_iter()
            .try_for_each(|item| compound.push(&item))?;
        compound.close()
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound<'a>> {
        self.open(b'l')
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Compound<'a>> {
        self.open(b'l')
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(variant)
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound<'a>> {
        let tag = if self.1 == Order::Counts {
            ORDERED_MAP
        } else {
            MAP
        };
        self.open(tag)
    }

    /// The order of a `HashMap` is chance, and that of a `BTreeMap` follows from its keys.
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        pairs: I,
    ) -> Result {
        let mut compound = match is_named::<I>("HashMap") || is_named::<I>("BTreeMap") {
            true => self.open(MAP)?,
            false => self.serialize_map(None)?,
        };
        for (key, value) in pairs {
            compound.push(&key)?;
            compound.push(&value)?;
        }
        compound.close()
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Compound<'a>> {
        self.open(MAP)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        _: usize,
    ) -> Result<Compound<'a>> {
        self.variant(variant)
    }
}

macro_rules! compounds {
    ($($kind:ident { $($method:ident($($name:ident)?))* })*) => {$(
        impl ser::$kind for Compound<'_> {
            type Ok = ();
            type Error = Error;

            $(fn $method<V: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &V) -> Result {
                $(self.push($name)?;)?
                self.push(value)
            })*

            fn end(self) -> Result {
                self.close()
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(name) }
    SerializeStructVariant { serialize_field(name) }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeSet, HashSet};
    use std::hash::{BuildHasherDefault, DefaultHasher};

    use super::bytes;

    /// Stored digests depend on this, and `type_name` promises no particular text.
    #[test]
    fn a_hash_set_is_recognised_and_sorted() {
        let item = |value: u8| [b'b', 1, 0, 0, 0, 0, 0, 0, 0, value];
        let expected = |tag: u8| [&[tag, 20, 0, 0, 0, 0, 0, 0, 0][..], &item(0), &item(1)].concat();
        let with_own_hasher: HashSet<_, BuildHasherDefault<DefaultHasher>> =
            [true, false].into_iter().collect();
        assert_eq!(bytes(&with_own_hasher).unwrap(), expected(b'h'));
        for _ in 0..20 {
            assert_eq!(
                bytes(&Box::new(HashSet::from([true, false]))).unwrap(),
                expected(b'h')
            );
        }
        assert_eq!(
            bytes(&BTreeSet::from([true, false])).unwrap(),
            expected(b'l')
        );
    }
}
