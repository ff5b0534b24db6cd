//! A statement's `key: value` options, checked against those that it takes.

use proc_macro2::Ident;

use super::parse::Value;
use super::{Kind, Verb};
use crate::support::mistakes::{Mistakes, suggest};

/// Known options, each at most once.
pub struct Options(Vec<(Ident, Value)>);

impl Options {
    /// Reports and drops unknown and repeated options.
    pub fn new(verb: Verb, kind: Kind, all: Vec<(Ident, Value)>, mistakes: &mut Mistakes) -> Self {
        let allowed = match verb {
            Verb::Register => kind.options(),
            Verb::Deregister if kind.0 == "middleware" => &["at"],
            Verb::Deregister => &[],
        };
        let mut options = Self(Vec::new());
        for (key, value) in all {
            let name = key.to_string();
            if !allowed.contains(&&*name) {
                mistakes.add(&key, unknown(verb, kind, &name));
            } else if options.key(&name).is_some() {
                let fix = match &*name {
                    "if" | "unless" => "join the conditions in one closure",
                    "before" | "after" | "on" => "join them in one list: `[A, B]`",
                    _ => "keep one",
                };
                mistakes.add(&key, format!("`{name}:` is given twice; {fix}"));
            } else {
                options.0.push((key, value));
            }
        }
        options
    }

    /// The option's name, as typed.
    pub fn key(&self, name: &str) -> Option<&Ident> {
        self.0.iter().map(|(key, _)| key).find(|key| *key == name)
    }

    /// The option's value.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0
            .iter()
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
    }
}

fn unknown(verb: Verb, kind: Kind, name: &str) -> String {
    match (verb, name) {
        (Verb::Deregister, "name") => {
            format!(
                "give the label itself: `deregister!({}, \"label\")`",
                kind.0
            )
        }
        (Verb::Deregister, "if" | "unless") => format!(
            "`deregister!` acts at compile time, so it takes no `{name}:`; put the gate on the \
             `register!`, or use `#[cfg]`"
        ),
        (Verb::Deregister, _) if kind.0 == "middleware" => {
            format!("unknown option `{name}`; the only option of `deregister!` is `at:`")
        }
        (Verb::Deregister, _) => format!("`deregister!({})` takes no options", kind.0),
        (Verb::Register, "at" | "before" | "after" | "replace" | "move") => format!(
            "`{name}:` orders middleware only; `{}` entries run in the order declared",
            kind.0
        ),
        (Verb::Register, _) => {
            format!("unknown option `{name}`; {}", suggest(name, kind.options()))
        }
    }
}
