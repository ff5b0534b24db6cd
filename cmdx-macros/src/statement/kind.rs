//! A statement's first argument.

use proc_macro2::Ident;
use quote::format_ident;

use crate::support::mistakes::{Mistakes, suggest};

/// The runtime's tables.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Table {
    Layers,
    Arounds,
    Callbacks,
    Policies,
}

/// `middleware`, an event, or a policy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kind(pub &'static str);

/// Every kind.
pub const NAMES: &[&str] = &[
    "middleware",
    "before_execution",
    "before_validation",
    "around_execution",
    "after_execution",
    "on_complete",
    "on_interrupted",
    "on_success",
    "on_skipped",
    "on_failed",
    "on_ok",
    "on_ko",
    "retry",
    "deprecation",
    "telemetry",
];

/// Names that are too far from ours for a spelling match, such as earlier ones in Ruby.
const SYNONYMS: &[(&str, &str)] = &[
    ("on_error", "on_failed"),
    ("on_good", "on_ok"),
    ("on_bad", "on_ko"),
    ("on_executed", "after_execution"),
    ("before", "before_execution"),
    ("around", "around_execution"),
    ("after", "after_execution"),
    ("retry_on", "retry"),
    ("layer", "middleware"),
];

impl Kind {
    /// Reads the first argument.
    pub fn read(ident: &Ident, mistakes: &mut Mistakes) -> Option<Self> {
        let word = ident.to_string();
        if let Some(name) = NAMES.iter().find(|name| **name == word) {
            return Some(Self(name));
        }
        let hint = match SYNONYMS.iter().find(|(synonym, _)| *synonym == word) {
            Some((_, name)) => format!("did you mean `{name}`?"),
            None if word == "callback" => "name the event: `register!(on_success, …)`".to_owned(),
            None => suggest(&word, NAMES),
        };
        let is_event = ["on_", "before", "around", "after"]
            .iter()
            .any(|at| word.starts_with(at));
        let noun = if is_event { "event" } else { "kind" };
        mistakes.refuse(ident, format!("unknown {noun} `{word}`; {hint}"))
    }

    /// Where its entries are kept.
    pub fn table(self) -> Table {
        match self.0 {
            "middleware" => Table::Layers,
            "around_execution" => Table::Arounds,
            "retry" | "deprecation" | "telemetry" => Table::Policies,
            _ => Table::Callbacks,
        }
    }

    /// Whether its entries take `next`.
    pub fn wraps(self) -> bool {
        matches!(self.table(), Table::Layers | Table::Arounds)
    }

    /// The runtime's `Kind` variant.
    pub fn variant(self) -> Ident {
        let words = self
            .0
            .split('_')
            .map(|word| word[..1].to_uppercase() + &word[1..]);
        format_ident!("{}", words.collect::<String>())
    }

    /// The options that `register!` takes for it.
    pub fn options(self) -> &'static [&'static str] {
        match self.0 {
            "middleware" => &[
                "if", "unless", "at", "before", "after", "replace", "move", "name", "with",
                "try_with",
            ],
            "retry" => &[
                "on",
                "limit",
                "delay",
                "max_delay",
                "backoff",
                "timeout",
                "retry_after",
                "if",
                "unless",
                "name",
            ],
            "deprecation" | "telemetry" => &["if", "unless", "name"],
            _ => &["if", "unless", "name", "with", "try_with"],
        }
    }

    /// What its entries are called in a message.
    pub fn noun(self) -> &'static str {
        match self.table() {
            Table::Layers => "middleware",
            Table::Arounds | Table::Callbacks => "callback",
            Table::Policies => "subscriber",
        }
    }
}
