//! The checks as keywords of JSON Schema.

use std::cmp::Ordering::{self, Greater, Less};

use schemars::Schema;
use serde_json::{Map, Value, json};

use super::checks::Bound;
use super::field_probe::{Content, Reaches};
use super::spelling::Spelled;

/// Matches any character that `str::trim` keeps. `\S` differs from that between validators.
pub(crate) const NOT_BLANK: &str =
    r"[^\t-\r \u0085\u00a0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]";

/// Implemented by the macros for a struct that derives `JsonSchema`.
pub trait Described {
    /// Adds the checks of the field with this index. The index after the last stands for the struct.
    fn describe(index: usize, schema: &mut Keywords<'_>);
}

/// The `transform` that the macros give to schemars.
pub fn describe<T: Described + ?Sized, const INDEX: usize>(schema: &mut Schema) {
    T::describe(INDEX, &mut Keywords(schema.ensure_object()));
}

/// The schema of one field. Each method is named after its check, and takes a value only for its type.
pub struct Keywords<'a>(&'a mut Map<String, Value>);

impl Keywords<'_> {
    /// `min`, `max`, `above` or `below`.
    pub fn limit<V>(
        &mut self,
        bound: &Bound,
        _: Option<&V>,
        limit: V,
        spell: impl Fn(&V) -> Spelled,
    ) {
        let keyword = match (bound.side, bound.is_exclusive) {
            (Greater, false) => "minimum",
            (Greater, true) => "exclusiveMinimum",
            (_, false) => "maximum",
            (_, true) => "exclusiveMaximum",
        };
        if let Spelled::Json(limit @ Value::Number(_)) = spell(&limit) {
            self.tighten(keyword, limit, bound.side);
        }
    }

    /// The same with a number literal.
    pub fn number<N, Path>(
        &mut self,
        bound: &Bound,
        _: Option<&impl Reaches<N, Path>>,
        limit: N,
        spell: impl Fn(&N) -> Spelled,
    ) {
        self.limit(bound, None, limit, spell);
    }

    /// `secret`.
    pub fn secret(&mut self) {
        self.0.insert("writeOnly".into(), true.into());
    }

    /// `#[output]`, which is cleared before a run whatever the request says.
    pub fn output(&mut self) {
        self.0.insert("readOnly".into(), true.into());
    }

    /// `min_len`.
    pub fn min_len(&mut self, content: Content, min: usize) {
        self.length("min", content, min, Greater);
    }

    /// `max_len`.
    pub fn max_len(&mut self, content: Content, max: usize) {
        self.length("max", content, max, Less);
    }

    /// `present`.
    pub fn present(&mut self, content: Content) {
        if self.admits("null") {
            match self.0.get_mut("type") {
                Some(Value::Array(types)) => types.retain(|name| name != "null"),
                _ => self.add("not", json!({ "type": "null" })),
            }
        }
        match content {
            Content::Characters => self.add("pattern", NOT_BLANK.into()),
            _ => self.min_len(content, 1),
        }
    }

    /// `pattern`, if a schema's reader would understand it as the check does.
    #[cfg(feature = "regex")]
    pub fn pattern(&mut self, pattern: &str) {
        if super::dialect::is_shared(pattern) {
            self.add("pattern", pattern.into());
        }
    }

    /// `one_of`, which `None` passes.
    pub fn one_of<V: PartialEq<A>, A>(
        &mut self,
        _: Option<&V>,
        choices: &[A],
        spell: impl Fn(&A) -> Spelled,
    ) {
        if let Some(mut choices) = json_of(choices.iter().map(spell)) {
            let names_null = |schema: &Value| schema["type"] == "null";
            let has_null_branch = self
                .0
                .get("anyOf")
                .and_then(Value::as_array)
                .is_some_and(|all| all.iter().any(names_null));
            let is_optional = has_null_branch || self.0.contains_key("type") && self.admits("null");
            choices.extend(is_optional.then_some(Value::Null));
            self.add("enum", choices.into());
        }
    }

    /// `none_of`.
    pub fn none_of<V: PartialEq<A>, A>(
        &mut self,
        _: Option<&V>,
        choices: &[A],
        spell: impl Fn(&A) -> Spelled,
    ) {
        if let Some(choices) = json_of(choices.iter().map(spell)) {
            self.add("not", json!({ "enum": choices }));
        }
    }

    /// Requires these properties of a struct, since they would not be `present` if they were left out.
    pub fn required(&mut self, names: &[&str]) {
        for name in names {
            let exists = self
                .0
                .get("properties")
                .is_some_and(|all| all.get(name).is_some());
            if exists
                && let Value::Array(required) = self.0.entry("required").or_insert(json!([]))
                && !required.iter().any(|known| known == name)
            {
                required.push((*name).into());
            }
        }
    }

    /// Whether a value may be of this type, as far as this schema itself says.
    fn admits(&self, name: &str) -> bool {
        match self.0.get("type") {
            Some(Value::Array(types)) => types.iter().any(|own| own == name),
            own => own.is_none_or(|own| own == name),
        }
    }

    fn length(&mut self, prefix: &str, content: Content, limit: usize, side: Ordering) {
        let kinds = [
            (Content::Characters, "string", "Length"),
            (Content::Items, "array", "Items"),
            (Content::Items, "object", "Properties"),
        ];
        for (kind, name, suffix) in kinds {
            if kind == content && self.admits(name) {
                self.tighten(&format!("{prefix}{suffix}"), limit.into(), side);
            }
        }
    }

    /// Sets a limit, unless the one that is there is further to this side.
    fn tighten(&mut self, keyword: &str, limit: Value, side: Ordering) {
        let known = self.0.get(keyword).and_then(Value::as_f64);
        if known.is_none() || known.partial_cmp(&limit.as_f64()) != Some(side) {
            self.0.insert(keyword.to_owned(), limit);
        }
    }

    /// Sets a keyword, and keeps what it said before.
    fn add(&mut self, keyword: &str, value: Value) {
        if let Some(before) = self.0.insert(keyword.to_owned(), value)
            && let Value::Array(all) = self.0.entry("allOf").or_insert(json!([]))
        {
            all.push(json!({ keyword: before }));
        }
    }
}

/// The choices other than `null`, if JSON can spell them all.
fn json_of(choices: impl Iterator<Item = Spelled>) -> Option<Vec<Value>> {
    let json = choices.filter_map(|choice| match choice {
        Spelled::Json(Value::Null) => None,
        Spelled::Json(value) => Some(Some(value)),
        Spelled::Debug(_) => Some(None),
    });
    json.collect()
}
