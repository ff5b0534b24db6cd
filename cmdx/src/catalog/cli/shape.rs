//! What a schema says about one value, with its references and wrappers seen through.

use serde_json::{Map, Value};

use crate::inputs::schema::NOT_BLANK;

/// The keywords of a schema, together with those of the schemas that it stands for.
#[derive(Clone, Default)]
pub(super) struct Shape {
    keywords: Map<String, Value>,
    /// The references that lead here. A type that holds itself is not followed twice.
    references: Vec<String>,
    pub(super) is_nullable: bool,
}

impl Shape {
    /// The shape of a part of this one, in the schema `root`.
    pub(super) fn part(&self, schema: &Value, root: &Value) -> Self {
        let mut part = Self {
            references: self.references.clone(),
            ..Self::default()
        };
        part.merge(schema, root);
        part
    }

    /// Adds the keywords that this shape lacks, so that a field's doc wins over that of its type.
    fn merge(&mut self, schema: &Value, root: &Value) {
        for (keyword, value) in schema.as_object().into_iter().flatten() {
            self.keywords.entry(keyword).or_insert(value.clone());
        }
        self.is_nullable |= list(&schema["type"]).contains(&"null".into());
        if let Some(reference) = schema["$ref"].as_str()
            && !self.references.iter().any(|known| known == reference)
            && let Some(target) = root.pointer(reference.trim_start_matches('#'))
        {
            self.references.push(reference.to_owned());
            self.merge(target, root);
        }
        if let [some, none] = list(&schema["anyOf"])
            && none["type"] == "null"
        {
            self.is_nullable = true;
            self.merge(some, root);
        }
        for each in list(&schema["allOf"]) {
            self.merge(each, root);
        }
    }

    pub(super) fn get(&self, keyword: &str) -> &Value {
        self.keywords.get(keyword).unwrap_or(&Value::Null)
    }

    /// Its one type other than null, or an empty name.
    pub(super) fn type_name(&self) -> &str {
        let names = Vec::from_iter(list(self.get("type")).iter().filter(|name| *name != "null"));
        let only = match names[..] {
            [only] => only,
            _ => self.get("type"),
        };
        only.as_str().unwrap_or_default()
    }

    /// Whether an object may have members that it does not list, as a map or an enum does.
    pub(super) fn has_other_members(&self) -> bool {
        let keywords = [
            "additionalProperties",
            "patternProperties",
            "oneOf",
            "anyOf",
        ];
        keywords
            .iter()
            .any(|keyword| !matches!(self.get(keyword), Value::Null | Value::Bool(false)))
    }

    pub(super) fn requires(&self, property: &str) -> bool {
        list(self.get("required"))
            .iter()
            .any(|name| name == property)
    }

    /// The only values that it allows, if they are listed. schemars gives each documented variant a schema of its own.
    pub(super) fn choices(&self) -> Option<Vec<Value>> {
        let of = |constant: &Value, choices: &Value| match constant {
            Value::Null => choices.as_array().cloned(),
            constant => Some(vec![constant.clone()]),
        };
        let variants = self.get("oneOf").as_array().and_then(|variants| {
            let each = variants
                .iter()
                .map(|variant| of(&variant["const"], &variant["enum"]));
            Some(each.collect::<Option<Vec<_>>>()?.concat())
        });
        let mut choices = of(self.get("const"), self.get("enum")).or(variants)?;
        choices.retain(|choice| !choice.is_null());
        Some(choices)
    }

    /// Its limits, in words.
    pub(super) fn limits(&self) -> Vec<String> {
        let phrases = [
            ("minimum", "min"),
            ("exclusiveMinimum", "above"),
            ("maximum", "max"),
            ("exclusiveMaximum", "below"),
            ("minLength", "min length"),
            ("maxLength", "max length"),
            ("minItems", "min count"),
            ("maxItems", "max count"),
            ("pattern", "pattern"),
        ];
        let limits = phrases
            .iter()
            .filter_map(|(keyword, phrase)| match self.get(keyword) {
                Value::Null => None,
                pattern if pattern == NOT_BLANK => Some("not blank".to_owned()),
                limit => Some(format!("{phrase}: {}", spell(limit))),
            });
        limits.collect()
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A value as it is typed on a command line.
pub(super) fn spell(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}
