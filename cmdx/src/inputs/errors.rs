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
#[derive(Clone, Default, Eq)]
pub struct Errors {
    fields: Vec<(String, Vec<String>)>,
    serde_names: Option<SerdeNames>,
}

/// Each field that serde reads under another name, with that name.
pub type SerdeNames = &'static [(&'static str, &'static str)];

impl Errors {
    /// No errors.
    #[inline]
    pub const fn new() -> Self {
        Self {
            fields: Vec::new(),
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
        let (field, message) = (field.into(), message.into());
        match self.fields.iter_mut().find(|(name, _)| *name == field) {
            Some((_, messages)) => messages.push(message),
            None => self.fields.push((field, vec![message])),
        }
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
        for (field, messages) in result
            .err()
            .into_iter()
            .flat_map(|other| other.into().fields)
        {
            messages
                .into_iter()
                .for_each(|message| self.add(&field, message));
        }
    }

    /// The same errors, under the names that serde reads the task's fields by. Of a path such as
    /// `line_items[2].unit_price`, only the first name is the task's, and only that changes.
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
        let mut renamed = Self::new();
        for (path, messages) in self.iter() {
            let (field, rest) = path.split_at(path.find(['.', '[']).unwrap_or(path.len()));
            let known = self
                .serde_names
                .unwrap_or_default()
                .iter()
                .find(|(own, _)| *own == field);
            let path = format!("{}{rest}", known.map_or(field, |(_, read)| read));
            messages
                .iter()
                .for_each(|message| renamed.add(&path, message));
        }
        renamed
    }

    /// Records what serde calls the fields, unless these are a nested task's errors and so already
    /// know.
    pub(crate) fn know_serde_names(&mut self, names: SerdeNames) {
        self.serde_names.get_or_insert(names);
    }

    /// One field's messages; none if it is valid.
    pub fn get(&self, field: &str) -> &[String] {
        let found = self.iter().find(|(name, _)| *name == field);
        found.map_or(&[], |(_, messages)| messages)
    }

    /// Each invalid field with its messages.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.fields.iter().map(|(field, all)| (&**field, &**all))
    }

    /// The number of invalid fields.
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Whether every field is valid.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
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
        Ok(())
    }
}

impl PartialEq for Errors {
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}

impl std::error::Error for Errors {}

impl fmt::Debug for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
