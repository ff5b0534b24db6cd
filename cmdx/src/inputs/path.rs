//! Where in a task a value is, as Rust names it and as a request does.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// The most bytes of a map's key that a path repeats.
const LONGEST_KEY: usize = 128;

/// The place of a value that is being checked. It lives on the stack, so that a valid input allocates nothing.
pub enum Place<'a> {
    /// The task itself.
    Root,
    /// A field of a struct.
    Field(&'a Self, &'static str),
    /// An item of a list or a set.
    Item(&'a Self, usize),
    /// A value of a map, with a function that spells its key.
    Entry(&'a Self, &'a dyn Fn() -> Segment),
}

impl Place<'_> {
    pub(super) fn segments(&self) -> Vec<Segment> {
        let (parent, last) = match *self {
            Self::Root => return Vec::new(),
            Self::Field(parent, name) => (parent, Segment::Name(name.to_owned())),
            Self::Item(parent, index) => (parent, Segment::index(index)),
            Self::Entry(parent, key) => (parent, key()),
        };
        let mut segments = parent.segments();
        segments.push(last);
        segments
    }
}

/// One part of a path.
#[derive(Clone, PartialEq, Eq)]
pub enum Segment {
    /// A field's name, or a map's key that is a plain name.
    Name(String),
    /// An index or a quoted key, with its brackets.
    Index(String),
}

impl Segment {
    pub(crate) fn index(index: usize) -> Self {
        Self::Index(format!("[{index}]"))
    }

    /// A key that a client chose. Unless it is a short and plain name it is quoted, so that it stays text and
    /// cannot read as another path. Of a long one only the start is kept, with a hash of the whole.
    pub(crate) fn key(key: &str) -> Self {
        let is_plain = |letter: char| letter.is_alphanumeric() || ['_', '-'].contains(&letter);
        let start = &key[..key.floor_char_boundary(LONGEST_KEY)];
        match start == key {
            true if !key.is_empty() && key.chars().all(is_plain) => Self::Name(key.to_owned()),
            true => Self::Index(format!("[{key:?}]")),
            false => Self::Index(format!(
                "[{start:?}…{:016x}]",
                BuildHasherDefault::<DefaultHasher>::new().hash_one(key)
            )),
        }
    }
}

/// Writes a path such as `items[2].sku`.
pub(crate) fn join(segments: &[Segment]) -> String {
    let mut path = String::new();
    for (position, segment) in segments.iter().enumerate() {
        match segment {
            Segment::Name(name) if position > 0 => path.extend([".", name]),
            Segment::Name(text) | Segment::Index(text) => path.push_str(text),
        }
    }
    path
}

/// Takes a path apart so that [`join`] gives it back. A map's key that has a dot comes apart too.
pub(crate) fn split(path: &str) -> Vec<Segment> {
    let mut segments = Vec::new();
    for (position, part) in path.split('.').enumerate().filter(|_| !path.is_empty()) {
        let mut pieces = part.split('[');
        let name = pieces
            .next()
            .filter(|_| position > 0 || !part.starts_with('['));
        segments.extend(name.map(|name| Segment::Name(name.to_owned())));
        segments.extend(pieces.map(|index| Segment::Index(format!("[{index}"))));
    }
    segments
}

/// [`split`], for a path from another crate, in which a map's key stands as the client wrote it.
#[cfg(any(feature = "garde", feature = "validator"))]
pub(crate) fn split_foreign(path: &str) -> Vec<Segment> {
    let is_harmless =
        |text: &str| text.len() <= LONGEST_KEY && text.escape_debug().eq(text.chars());
    let mut segments = split(path);
    // Only a key that is full of dots comes apart into so many.
    if segments.len() > 128 {
        return vec![Segment::key(path)];
    }
    for segment in &mut segments {
        if let Segment::Name(text) | Segment::Index(text) = segment
            && !is_harmless(text)
        {
            *segment = Segment::key(text);
        }
    }
    segments
}

/// The fields of a struct that serde reads under another name, or that hold other structs.
pub type SerdeNames = &'static [SerdeName];

/// How serde reads one field.
pub struct SerdeName {
    /// Its name in Rust.
    pub own: &'static str,
    /// Its name in a request.
    pub read: Read,
    /// Renames the rest of a path that starts with this field.
    pub rest: fn(&[Segment], &mut Vec<Segment>),
}

/// What stands for a field in a request.
pub enum Read {
    /// A key of an object.
    Name(&'static str),
    /// An index of a list.
    Index(usize),
    /// Nothing: its contents stand in the place of the struct.
    Flat,
}

/// Adds a path inside a struct with these fields to `renamed`, as a request spells it.
pub(super) fn rename(names: SerdeNames, path: &[Segment], renamed: &mut Vec<Segment>) {
    if let [Segment::Name(first), rest @ ..] = path
        && let Some(field) = names.iter().find(|field| field.own == unraw(first))
    {
        renamed.extend(match field.read {
            Read::Name(name) => Some(Segment::Name(name.to_owned())),
            Read::Index(index) => Some(Segment::index(index)),
            Read::Flat => None,
        });
        return (field.rest)(rest, renamed);
    }
    keep_names(path, renamed);
}

/// Adds a path inside a type of which nothing is known, except that serde drops an `r#`.
pub fn keep_names(path: &[Segment], renamed: &mut Vec<Segment>) {
    renamed.extend(path.iter().map(|segment| match segment {
        Segment::Name(name) => Segment::Name(unraw(name).to_owned()),
        index => index.clone(),
    }));
}

fn unraw(name: &str) -> &str {
    name.strip_prefix("r#").unwrap_or(name)
}
