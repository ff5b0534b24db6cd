//! Checks see through whatever wraps text, a collection or a number.

use std::collections::{BTreeMap, BinaryHeap, LinkedList};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;

use cmdx::prelude::*;

struct Derefs(String);

impl Deref for Derefs {
    type Target = String;

    fn deref(&self) -> &String {
        &self.0
    }
}

struct Lends(String);

impl AsRef<str> for Lends {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

struct Bag(Vec<u8>);

impl<'a> IntoIterator for &'a Bag {
    type Item = &'a u8;
    type IntoIter = std::slice::Iter<'a, u8>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

#[task]
struct Wrapped<'a, S: AsRef<str>> {
    #[input(present, max_len = 2)]
    derefs: Derefs,
    #[input(present, max_len = 2)]
    lends: Lends,
    #[input(present, max_len = 2)]
    generic: S,
    #[input(present, max_len = 2)]
    borrowed: &'a Option<String>,
    #[input(present, max_len = 2)]
    nested: Option<Option<Box<str>>>,
    #[input(present, max_len = 2)]
    path: PathBuf,
    #[input(present, max_len = 2)]
    shared: Arc<Vec<u8>>,
    #[input(present, max_len = 2)]
    heap: BinaryHeap<u8>,
    #[input(present, max_len = 2)]
    list: LinkedList<u8>,
    #[input(present, max_len = 2)]
    map: BTreeMap<u8, u8>,
    #[input(present, max_len = 2)]
    bag: Bag,
    #[input(present, max = 2)]
    number: Option<Option<Box<usize>>>,
}

#[task]
impl<S: AsRef<str>> Wrapped<'_, S> {
    fn work(&mut self) {}
}

fn invalid_fields(text: &str) -> Vec<String> {
    let task = Wrapped {
        derefs: Derefs(text.into()),
        lends: Lends(text.into()),
        generic: text,
        borrowed: &Some(text.into()),
        nested: Some(Some(text.into())),
        path: text.into(),
        shared: Arc::new(text.into()),
        heap: text.bytes().collect(),
        list: text.bytes().collect(),
        map: text.bytes().zip(0..).collect(),
        bag: Bag(text.into()),
        number: Some((!text.is_empty()).then(|| text.len().into())),
    };
    let report = task.execute().unwrap().into_report();
    report
        .errors()
        .iter()
        .map(|(_, messages)| messages.join(" & "))
        .collect()
}

#[test]
fn every_wrapper_of_nothing_is_absent() {
    assert_eq!(invalid_fields(""), ["must be present"; 12]);
}

#[test]
fn every_wrapper_is_measured() {
    assert_eq!(invalid_fields("ab"), [""; 0]);
    let mut expected = vec!["must have at most 2 characters"; 6];
    expected.extend(["must have at most 2 items"; 5]);
    expected.push("must be at most 2");
    assert_eq!(invalid_fields("abc"), expected);
}
