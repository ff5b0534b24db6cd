//! The regular expression of a `pattern` check.

use std::sync::OnceLock;

use regex::Regex;

/// A pattern, which is compiled on first use.
pub struct Pattern {
    pub(super) source: &'static str,
    compiled: OnceLock<Regex>,
}

impl Pattern {
    /// Compiles nothing yet.
    pub const fn new(source: &'static str) -> Self {
        Self {
            source,
            compiled: OnceLock::new(),
        }
    }

    /// Panics if the pattern is bad, which the macro has ruled out for a literal.
    pub(super) fn matches(&self, text: &str) -> bool {
        let compile = || {
            let compiled = Regex::new(&with_ascii_classes(self.source));
            compiled.unwrap_or_else(|error| panic!("a `pattern` is no regular expression: {error}"))
        };
        self.compiled.get_or_init(compile).is_match(text)
    }
}

/// In JSON Schema, `\d` and `\w` match only ASCII. In the regex crate they would match any script.
fn with_ascii_classes(source: &str) -> String {
    let (mut pattern, mut characters) = (String::new(), source.chars());
    while let Some(character) = characters.next() {
        match (character == '\\').then(|| characters.next()).flatten() {
            Some('d') => pattern += "[[:digit:]]",
            Some('D') => pattern += "[[:^digit:]]",
            Some('w') => pattern += "[[:word:]]",
            Some('W') => pattern += "[[:^word:]]",
            escaped => pattern.extend([character].into_iter().chain(escaped)),
        }
    }
    pattern
}

/// What a `pattern` can check.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is no text for `pattern` to match",
    note = "for a list of texts, put the check in a struct under `#[cmdx::inputs]` and write `nested` here"
)]
pub trait Text {
    /// The text itself.
    fn text(&self) -> &str;
}

#[diagnostic::do_not_recommend]
impl<V: AsRef<str> + ?Sized> Text for V {
    fn text(&self) -> &str {
        self.as_ref()
    }
}
