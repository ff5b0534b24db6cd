//! The names of keys in Redis.

use sha2::{Digest, Sha256};

/// The most bytes of a name that is stored as it is. A client may choose part of it.
pub(crate) const LONGEST: usize = 256;

/// A short name that starts with `head`, and stands for this one alone.
pub(crate) fn hashed(head: &str, name: &str) -> String {
    format!("{head}:sha256:{:x}", Sha256::digest(name))
}

/// Whether a cluster places the key by a part of its name that is in braces.
pub(crate) fn has_tag(name: &str) -> bool {
    let tag = name
        .split_once('{')
        .and_then(|(_, rest)| rest.split_once('}'));
    tag.is_some_and(|(tag, _)| !tag.is_empty())
}
