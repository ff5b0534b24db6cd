//! Where in a task a value is, as Rust names it and as a request does.

/// The place of a value that is being checked. It lives on the stack, so that a valid input allocates nothing.
pub enum Place<'a> {
    /// The task itself.
    Root,
    /// A field of a struct.
    Field(&'a Self, &'static str),
    /// An item of a list or a set.
    Item(&'a Self, usize),
    /// A value of a map, with a function that spells its key.
    Entry(&'a Self, &'a dyn Fn() -> String),
}

impl Place<'_> {
    pub(super) fn segments(&self) -> Vec<Segment> {
        let (parent, last) = match *self {
            Self::Root => return Vec::new(),
            Self::Field(parent, name) => (parent, Segment::Name(name.to_owned())),
            Self::Item(parent, index) => (parent, Segment::index(index)),
            Self::Entry(parent, key) => (parent, Segment::Name(key())),
        };
        let mut segments = parent.segments();
        segments.push(last);
        segments
    }
}

/// One part of a path.
#[derive(Clone, PartialEq, Eq)]
pub enum Segment {
    /// A field's name, or a map's key.
    Name(String),
    /// An index, with its brackets.
    Index(String),
}

impl Segment {
    pub(crate) fn index(index: usize) -> Self {
        Self::Index(format!("[{index}]"))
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
