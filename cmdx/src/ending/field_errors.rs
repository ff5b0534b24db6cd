//! Invalid fields.

use std::fmt;

pub(crate) const UNSET_OUTPUT: &str = "is an output that work did not set";

/// What is wrong with a task's inputs or outputs, by field, in the order found.
///
/// ```
/// let mut errors = cmdx::Errors::new();
/// errors.add("email", "must contain @");
/// errors.add("age", "must be at least 18");
///
/// assert_eq!(errors.get("email"), ["must contain @"]);
/// assert_eq!(errors.to_string(), "email must contain @; age must be at least 18");
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Errors(Vec<(String, Vec<String>)>);

impl Errors {
    /// No errors.
    #[inline]
    pub const fn new() -> Self {
        Self(Vec::new())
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

    /// Whether these blame the caller, and not a `work` that left an output unset.
    pub(crate) fn are_about_input(&self) -> bool {
        let mut messages = self.iter().flat_map(|(_, messages)| messages);
        messages.any(|message| message != UNSET_OUTPUT)
    }

    /// Records a message that reads on from the field's name, such as `must be present`.
    pub fn add(&mut self, field: impl Into<String>, message: impl Into<String>) {
        let (field, message) = (field.into(), message.into());
        match self.0.iter_mut().find(|(name, _)| *name == field) {
            Some((_, messages)) => messages.push(message),
            None => self.0.push((field, vec![message])),
        }
    }

    /// One field's messages; none if it is valid.
    pub fn get(&self, field: &str) -> &[String] {
        let found = self.iter().find(|(name, _)| *name == field);
        found.map_or(&[], |(_, messages)| messages)
    }

    /// Each invalid field with its messages.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.0.iter().map(|(field, all)| (&**field, &**all))
    }

    /// The number of invalid fields.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether every field is valid.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (field, messages) in self.iter() {
            for message in messages {
                write!(f, "{separator}{field} {message}")?;
                separator = "; ";
            }
        }
        Ok(())
    }
}

impl std::error::Error for Errors {}

impl fmt::Debug for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
