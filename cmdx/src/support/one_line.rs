//! Text from users, where it must not start a line of its own.

use std::fmt;

/// Whether a terminal or a log viewer may act on the character, and not print it.
pub(crate) fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}' | '\u{2029}')
}

/// The text, with a space for each control character.
pub(crate) fn one_line(text: impl fmt::Display) -> String {
    text.to_string().replace(is_control, " ")
}
