//! The flags of one task, and the input that they make.

use clap::{Arg, ArgAction, ArgMatches};
use heck::ToKebabCase;
use serde_json::{Map, Value};

use super::parser::Parser;
use super::shape::{Shape, spell};

/// The flag that takes the whole input.
pub(super) const JSON: &str = "json";

/// One place in a task's input.
pub(super) struct Field {
    /// Whether the struct that has it cannot be read without it.
    is_required: bool,
    content: Content,
}

enum Content {
    Struct(Vec<(String, Field)>),
    Flag(Box<Flag>),
}

struct Flag {
    name: String,
    shape: Shape,
    /// The shape of each value, if the flag is repeated to make a list.
    item: Option<Shape>,
    is_secret: bool,
}

/// Walks a task's schema, and gives each flag a name of its own.
struct Reader<'a> {
    root: &'a Value,
    taken: Vec<String>,
}

impl Reader<'_> {
    fn content(&mut self, shape: Shape, path: &[String], is_in_secret: bool) -> Content {
        let is_secret = is_in_secret || shape.get("writeOnly") == true;
        let is_struct = shape.get("properties").is_object()
            || shape.type_name() == "object" && !shape.has_other_members();
        if !is_struct {
            let items = shape.get("items");
            return Content::Flag(Box::new(Flag {
                name: self.name(path),
                item: (!items.is_null()).then(|| shape.part(items, self.root)),
                shape,
                is_secret,
            }));
        }
        let mut fields = Vec::new();
        for (key, schema) in shape.get("properties").as_object().into_iter().flatten() {
            let own = shape.part(schema, self.root);
            if own.get("readOnly") != true {
                let content =
                    self.content(own, &[path, &[key.to_kebab_case()]].concat(), is_secret);
                let is_required = shape.requires(key);
                fields.push((
                    key.clone(),
                    Field {
                        is_required,
                        content,
                    },
                ));
            }
        }
        Content::Struct(fields)
    }

    fn name(&mut self, path: &[String]) -> String {
        let mut name = match path.join(".") {
            name if name.is_empty() => "value".to_owned(),
            name => name,
        };
        while self.taken.contains(&name) {
            name.insert_str(0, "input.");
        }
        self.taken.push(name.clone());
        name
    }
}

impl Field {
    /// The whole input of the task with this schema.
    pub(super) fn of(root: &Value) -> Self {
        let taken = vec![JSON.to_owned(), "help".to_owned()];
        let shape = Shape::default().part(root, root);
        let content = match shape.type_name() {
            "null" => Content::Struct(Vec::new()),
            _ => Reader { root, taken }.content(shape, &[], false),
        };
        Self {
            is_required: true,
            content,
        }
    }

    /// Its flags. None is required unless the struct that has this field `is_needed`.
    pub(super) fn args(&self, is_needed: bool) -> Vec<Arg> {
        let is_needed = is_needed && self.is_required;
        match &self.content {
            Content::Struct(fields) => fields
                .iter()
                .flat_map(|(_, field)| field.args(is_needed))
                .collect(),
            Content::Flag(flag) => vec![flag.arg(is_needed)],
        }
    }

    /// What the flags say, if any of its own is given.
    pub(super) fn given(&self, matches: &ArgMatches) -> Option<Value> {
        match &self.content {
            Content::Flag(flag) => {
                let mut values = matches.get_many::<Value>(&flag.name)?.cloned();
                match flag.item {
                    Some(_) => Some(values.collect()),
                    None => values.next(),
                }
            }
            Content::Struct(fields) => {
                let given = fields
                    .iter()
                    .filter_map(|(key, field)| Some((key.clone(), field.given(matches)?)));
                let given = Map::from_iter(given);
                (!given.is_empty()).then(|| completed(given, fields))
            }
        }
    }

    /// What it means to give none of its flags: a switch is off, and a list is empty.
    pub(super) fn implied(&self) -> Option<Value> {
        match &self.content {
            _ if !self.is_required => None,
            Content::Struct(fields) => Some(completed(Map::new(), fields)),
            Content::Flag(flag) => flag.implied(),
        }
    }
}

fn completed(mut given: Map<String, Value>, fields: &[(String, Field)]) -> Value {
    for (key, field) in fields {
        if let Some(implied) = field.implied() {
            given.entry(key).or_insert(implied);
        }
    }
    given.into()
}

impl Flag {
    fn parser(&self) -> Parser {
        Parser::of(self.item.as_ref().unwrap_or(&self.shape))
    }

    fn implied(&self) -> Option<Value> {
        match self.item {
            Some(_) => Some(Value::Array(Vec::new())),
            None => (self.parser() == Parser::Switch).then_some(false.into()),
        }
    }

    fn arg(&self, is_needed: bool) -> Arg {
        let parser = self.parser();
        let mut arg = Arg::new(&self.name)
            .long(&self.name)
            .help(self.help())
            .value_name(parser.value_name())
            .value_parser(parser.clone())
            .conflicts_with(JSON)
            .allow_negative_numbers(true)
            // Otherwise clap would call a secret that starts with a hyphen an unknown flag, and repeat it.
            .allow_hyphen_values(self.is_secret);
        if is_needed && self.implied().is_none() {
            // A flag that conflicts with `--json` is not required beside that.
            arg = arg.required(true);
        }
        if self.item.is_some() {
            return arg.action(ArgAction::Append);
        }
        if parser != Parser::Switch {
            return arg;
        }
        let switch = arg
            .action(ArgAction::Set)
            .allow_negative_numbers(false)
            .allow_hyphen_values(false)
            .default_missing_value("true");
        match self.shape.is_nullable || self.shape.get("default") == true {
            true => switch.num_args(0..=1).require_equals(true),
            false => switch.num_args(0).value_name(None),
        }
    }

    fn help(&self) -> String {
        let mut notes = self.shape.limits();
        if let Some(item) = &self.item {
            notes.insert(0, "may be repeated".to_owned());
            notes.extend(item.limits());
        }
        let default = self.shape.get("default");
        if !self.is_secret && !default.is_null() && Some(default) != self.implied().as_ref() {
            notes.push(format!("default: {}", spell(default)));
        }
        let doc = self.shape.get("description").as_str().unwrap_or_default();
        let notes = String::from_iter(notes.iter().map(|note| format!(" [{note}]")));
        format!("{doc}{notes}").trim_start().to_owned()
    }
}
