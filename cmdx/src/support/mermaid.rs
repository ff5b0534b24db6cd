//! Writing a Mermaid flowchart.

use std::fmt::{Display, Write};

/// A chart so far.
pub(crate) struct Chart {
    text: String,
    nodes: usize,
    classes: Vec<Class>,
}

/// A node's look: its name and style.
pub(crate) type Class = (&'static str, &'static str);

/// A node that has been written.
#[derive(Clone, Copy)]
pub(crate) struct Node(usize);

impl Chart {
    /// `direction` is Mermaid's, such as `LR`.
    pub(crate) fn new(direction: &str) -> Self {
        Self {
            text: format!("flowchart {direction}"),
            nodes: 0,
            classes: Vec::new(),
        }
    }

    /// Adds a node with these lines of text.
    pub(crate) fn node(&mut self, lines: &[String], class: Option<Class>) -> Node {
        self.nodes += 1;
        let (number, label) = (
            self.nodes,
            lines
                .iter()
                .map(|line| escape(line))
                .collect::<Vec<_>>()
                .join("<br>"),
        );
        let marker = class
            .map(|(name, _)| format!(":::{name}"))
            .unwrap_or_default();
        self.line(format_args!("n{number}[\"{label}\"]{marker}"));
        self.classes
            .extend(class.filter(|class| !self.classes.contains(class)));
        Node(number)
    }

    /// Joins two nodes by one of Mermaid's arrows, which may have a text of ours.
    pub(crate) fn link(&mut self, Node(from): Node, arrow: &str, Node(to): Node) {
        self.line(format_args!("n{from} {arrow} n{to}"));
    }

    pub(crate) fn finish(mut self) -> String {
        for (name, style) in std::mem::take(&mut self.classes) {
            self.line(format_args!("classDef {name} {style}"));
        }
        self.text
    }

    fn line(&mut self, line: impl Display) {
        write!(self.text, "\n  {line}").expect("a string takes any text");
    }
}

/// Mermaid reads HTML, Markdown, icons, maths and some of its own statements inside a label. So
/// nearly all but letters and digits become its character codes.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for (index, character) in text.char_indices() {
        let (before, after) = (&text[..index], &text[index + character.len_utf8()..]);
        let is_inside_word =
            before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric);
        match character {
            '_' if is_inside_word => escaped.push('_'),
            ' ' if !before.is_empty() && !before.ends_with("direction") => escaped.push(' '),
            _ if character.is_ascii_alphanumeric() || character == ',' => escaped.push(character),
            _ if super::one_line::is_control(character) => escaped.push_str("#32;"),
            _ => escaped.push_str(&format!("#{};", u32::from(character))),
        }
    }
    escaped
}
