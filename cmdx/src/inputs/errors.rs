//! Invalid fields.

use std::collections::HashMap;
use std::fmt;

use super::path::{SerdeNames, rename, split};
use super::violation::Violation;

pub(crate) const UNSET_OUTPUT: &str = "is an output that work did not set";

/// The most violations that are kept, and the bytes of their paths and messages after which no more are.
const MOST: (usize, usize) = (1000, 1 << 20);

/// What is wrong with a task's inputs or outputs, by field, in the order found. It keeps at most 1,000
/// violations, and [counts](Self::omitted) the rest.
///
/// ```
/// let mut errors = cmdx::Errors::new();
/// errors.add("email", "must contain @");
/// errors.add("age", "must be at least 18");
///
/// assert_eq!(errors.get("email"), ["must contain @"]);
/// assert_eq!(errors.to_string(), "email must contain @; age must be at least 18");
/// ```
#[derive(Clone, Default)]
pub struct Errors {
    /// This is `None` while there are none, so that a valid run pays for nothing.
    found: Option<Box<Found>>,
    serde_names: Option<SerdeNames>,
}

#[derive(Clone, Default)]
struct Found {
    violations: Vec<Violation>,
    /// The messages again, by field.
    fields: Vec<(String, Vec<String>)>,
    /// Where each field is in that list.
    positions: HashMap<String, usize>,
    bytes: usize,
    omitted: usize,
}

impl Errors {
    /// No errors.
    #[inline]
    pub const fn new() -> Self {
        Self {
            found: None,
            serde_names: None,
        }
    }

    /// One field's error, to [`reject!`](crate::reject) with.
    ///
    /// ```
    /// assert_eq!(cmdx::Errors::of("email", "is taken").to_string(), "email is taken");
    /// ```
    pub fn of(field: impl Into<String>, message: impl Into<String>) -> Self {
        let mut errors = Self::new();
        errors.add(field, message);
        errors
    }

    /// Whether these errors are about the caller's input, and not about an output that `work` left
    /// unset.
    pub(crate) fn are_about_input(&self) -> bool {
        let mut messages = self.iter().flat_map(|(_, messages)| messages);
        messages.any(|message| message != UNSET_OUTPUT)
    }

    /// Records a message that reads on from the field's name, such as `must be present`.
    pub fn add(&mut self, field: impl Into<String>, message: impl Into<String>) {
        self.push(Violation::new(
            split(&field.into()),
            "invalid",
            message.into(),
        ));
    }

    /// Adds an error of a stored report, which opens whole however many it has.
    #[cfg(feature = "serde")]
    pub(crate) fn restore(&mut self, field: &str, message: String) {
        self.keep(Violation::new(split(field), "invalid", message));
    }

    pub(crate) fn push(&mut self, violation: Violation) {
        self.push_with(|| violation);
    }

    /// Makes and keeps a violation if there is room for it, and otherwise counts it.
    pub(super) fn push_with(&mut self, violation: impl FnOnce() -> Violation) {
        match &mut self.found {
            Some(found) if found.violations.len() >= MOST.0 || found.bytes >= MOST.1 => {
                found.omitted += 1
            }
            _ => self.keep(violation()),
        }
    }

    /// How many more violations there were than these.
    pub fn omitted(&self) -> usize {
        self.found.as_ref().map_or(0, |found| found.omitted)
    }

    fn keep(&mut self, violation: Violation) {
        let (found, path) = (self.found.get_or_insert_default(), violation.path());
        found.bytes += path.len() + violation.message.len();
        let position = *found.positions.entry(path.to_owned()).or_insert_with(|| {
            found.fields.push((path.to_owned(), Vec::new()));
            found.fields.len() - 1
        });
        found.fields[position].1.push(violation.message.clone());
        found.violations.push(violation);
    }

    pub(crate) fn collect(violations: impl Iterator<Item = Violation>) -> Self {
        let mut errors = Self::new();
        violations.for_each(|violation| errors.keep(violation));
        errors
    }

    /// The same errors, each changed by the function.
    fn map(&self, change: impl FnMut(&Violation) -> Violation) -> Self {
        let mut changed = Self::collect(self.violations().map(change));
        if let Some(found) = &mut changed.found {
            found.omitted = self.omitted();
        }
        changed
    }

    /// Adds the errors of another check, if it found any. With the `garde` or the `validator`
    /// feature that can be either crate's, whose fields get paths such as `items[2].sku`:
    /// `errors.merge(garde::Validate::validate(self))`.
    ///
    /// ```
    /// use cmdx::Errors;
    ///
    /// let mut errors = Errors::of("age", "must be at least 18");
    /// errors.merge(Err(Errors::of("email", "is taken")));
    /// assert_eq!(errors.len(), 2);
    /// ```
    pub fn merge(&mut self, result: Result<(), impl Into<Self>>) {
        if let Some(other) = result.err().and_then(|other| other.into().found) {
            other
                .violations
                .into_iter()
                .for_each(|violation| self.push(violation));
            self.found.get_or_insert_default().omitted += other.omitted;
        }
    }

    /// The same errors, under the paths that serde reads the fields by, as in `lineItems[1].unitCount`.
    ///
    /// It knows `rename`, `rename_all`, `flatten` and `transparent`, on the task and on each struct in it that
    /// has [`#[inputs]`](macro@crate::inputs). So give that attribute to a struct that only garde or validator
    /// checks, too. An item of a set has lost its place in the request, so its index is `[]`.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// #[derive(serde::Deserialize)]
    /// #[serde(rename_all = "camelCase")]
    /// struct SignUp { #[input(present)] first_name: String }
    ///
    /// #[task]
    /// impl SignUp {
    ///     fn work(&mut self) {}
    /// }
    ///
    /// let outcome = SignUp { first_name: String::new() }.execute()?;
    /// assert_eq!(outcome.errors().with_serde_names().get("firstName"), ["must be present"]);
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    #[must_use]
    pub fn with_serde_names(&self) -> Self {
        self.map(|violation| {
            let mut renamed = Vec::new();
            rename(
                self.serde_names.unwrap_or_default(),
                &violation.segments,
                &mut renamed,
            );
            violation.moved_to(renamed)
        })
    }

    /// The same errors with other messages. A violation for which `message` gives `None` keeps its own.
    ///
    /// ```
    /// use cmdx::prelude::*;
    ///
    /// #[task]
    /// struct Order { #[input(min = 1)] units: u32 }
    ///
    /// #[task]
    /// impl Order {
    ///     fn work(&mut self) {}
    /// }
    ///
    /// let errors = Order { units: 0 }.execute()?.errors().translate(|violation| match violation.code() {
    ///     "min" => Some(format!("muss mindestens {} sein", violation.params()["min"])),
    ///     _ => None,
    /// });
    /// assert_eq!(errors.to_string(), "units muss mindestens 1 sein");
    /// # Ok::<(), cmdx::Error>(())
    /// ```
    #[must_use]
    pub fn translate(&self, mut message: impl FnMut(&Violation) -> Option<String>) -> Self {
        let translated = self.map(|violation| {
            let mut translated = violation.clone();
            if let Some(message) = message(violation) {
                translated.message = message;
            }
            translated
        });
        Self {
            serde_names: self.serde_names,
            ..translated
        }
    }

    /// Each violation, in the order found.
    pub fn violations(&self) -> impl Iterator<Item = &Violation> {
        self.found.iter().flat_map(|found| &found.violations)
    }

    fn fields(&self) -> &[(String, Vec<String>)] {
        self.found.as_ref().map_or(&[], |found| &found.fields)
    }

    /// Records what serde calls the fields, unless these are a nested task's errors and so already
    /// know.
    pub(crate) fn know_serde_names(&mut self, names: SerdeNames) {
        self.serde_names.get_or_insert(names);
    }

    /// One field's messages; none if it is valid.
    pub fn get(&self, field: &str) -> &[String] {
        let position = self
            .found
            .as_ref()
            .and_then(|found| found.positions.get(field));
        position.map_or(&[], |position| &self.fields()[*position].1)
    }

    /// Each invalid field with its messages.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.fields().iter().map(|(field, all)| (&**field, &**all))
    }

    /// The number of invalid fields.
    pub fn len(&self) -> usize {
        self.fields().len()
    }

    /// Whether every field is valid.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.found.is_none()
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (field, messages) in self.iter() {
            for message in messages {
                // A check of the whole task names no field.
                let gap = if field.is_empty() { "" } else { " " };
                write!(f, "{separator}{field}{gap}{message}")?;
                separator = "; ";
            }
        }
        match self.omitted() {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

/// Errors are equal if their fields and messages are, which is all that a stored report keeps.
impl PartialEq for Errors {
    fn eq(&self, other: &Self) -> bool {
        self.fields() == other.fields()
    }
}

impl Eq for Errors {}

impl std::error::Error for Errors {}

impl fmt::Debug for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
