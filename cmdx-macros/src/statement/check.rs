//! Checks a statement as a whole, and turns it into changes.

use proc_macro2::Ident;
use syn::spanned::Spanned;
use syn::{Expr, parse_quote};

use super::options::Options;
use super::parse::{Form, Statement, Value};
use super::values::{Values, items};
use super::{Action, Change, Entry, Kind, Name, Object, Place, Retry, Source, Subject, Verb};
use crate::support::mistakes::{Mistakes, suggest};
use crate::support::spelling::{Case, has_wildcard, last_case, last_name, mentions};

/// The changes, which are incomplete if `mistakes` has grown.
pub fn changes(
    verb: Verb,
    statement: Statement,
    generic: &[String],
    mistakes: &mut Mistakes,
) -> Option<Vec<Change>> {
    let (kind, given) = (statement.kind, statement.options.len());
    let options = Options::new(verb, kind, statement.options, mistakes);
    let mut checker = Checker {
        kind,
        kind_token: statement.kind_token,
        has_options: given > 0,
        options,
        values: Values {
            kind,
            generic,
            mistakes,
        },
        changes: Vec::new(),
    };
    match verb {
        Verb::Register if checker.options.key("move").is_some() => {
            checker.relocate(&statement.subjects)?
        }
        Verb::Register => checker.register(&statement.subjects)?,
        Verb::Deregister => checker.deregister(&statement.subjects)?,
    }
    Some(checker.changes)
}

struct Checker<'a> {
    kind: Kind,
    kind_token: Ident,
    has_options: bool,
    options: Options,
    values: Values<'a>,
    changes: Vec<Change>,
}

impl Checker<'_> {
    fn push(&mut self, tokens: &impl Spanned, action: Action) {
        let (kind, span) = (self.kind, tokens.span());
        self.changes.push(Change {
            kind,
            span,
            action,
            lints: Default::default(),
        });
    }

    /// `register!(middleware, move: …)`.
    fn relocate(&mut self, subjects: &[Value]) -> Option<()> {
        let kept = "`move:` keeps the entry as it is, with its settings and gates";
        if let [first, ..] = subjects {
            return self.values.refuse(
                first,
                format!("{kept}; to change it, write `replace:` in place of `move:`"),
            );
        }
        if let Some(key) = ["if", "unless", "replace", "name", "with", "try_with"]
            .into_iter()
            .find_map(|name| self.options.key(name))
        {
            return self
                .values
                .mistakes
                .refuse(key, format!("{kept}, so it takes no `{key}:`"));
        }
        let place = self.place()?;
        let value = self.options.get("move")?;
        if matches!(place, Place::End) {
            return self.values.refuse(
                value,
                "say where to move it, with `at:`, `before:` or `after:`",
            );
        }
        let (span, name) = (value.span(), self.values.existing(value)?);
        self.push(&span, Action::Move(name, place));
        Some(())
    }

    /// The option that builds an instance for each run, if there is one.
    fn builder(&self) -> Option<&'static str> {
        ["with", "try_with"]
            .into_iter()
            .find(|name| self.options.key(name).is_some())
    }

    fn register(&mut self, subjects: &[Value]) -> Option<()> {
        let label = self
            .options
            .get("name")
            .and_then(|value| self.values.label(value));
        let gates = ["if", "unless"].map(|key| self.values.gate(self.options.get(key)?));
        let place = self.place();
        let subjects = match self.kind.0 {
            "retry" => vec![(self.kind_token.span(), self.retry(subjects)?)],
            "deprecation" => vec![(self.kind_token.span(), self.deprecation(subjects)?)],
            _ => self.subjects(subjects)?,
        };
        for (span, subject) in subjects {
            let (place, label, gates) = (place.clone()?, label.clone(), gates.clone());
            self.push(
                &span,
                Action::Add(Box::new(Entry {
                    subject,
                    place,
                    label,
                    gates,
                })),
            );
        }
        Some(())
    }

    fn subjects(&mut self, values: &[Value]) -> Option<Vec<(proc_macro2::Span, Subject)>> {
        let kind = self.kind.0;
        match values {
            [] => {
                let (noun, example) = match kind {
                    "middleware" => ("middleware", "Audit"),
                    "telemetry" => ("subscriber", "|event| …"),
                    _ => ("callback", "Self::name"),
                };
                let message = format!("name the {noun}: `register!({kind}, {example})`");
                return self.values.mistakes.refuse(&self.kind_token, message);
            }
            [_, extra, ..] if kind == "middleware" || self.builder().is_some() => {
                let message = match &extra.form {
                    Form::Expr(Expr::Closure(_)) => {
                        "give a middleware or an inline closure, not both; to build the middleware \
                         for each run, write `with: |task| …`"
                    }
                    _ => {
                        "this statement registers one entry; give this one a `register!` of its own"
                    }
                };
                return self.values.refuse(extra, message);
            }
            _ => {}
        }
        let read: Vec<_> = values
            .iter()
            .map(|value| Some((value.span(), self.subject(value)?)))
            .collect();
        read.into_iter().collect()
    }

    fn subject(&mut self, value: &Value) -> Option<Subject> {
        let Some(key) = self.builder() else {
            return self.values.subject(value);
        };
        if let Some(second) = self.options.key("try_with").filter(|_| key == "with") {
            return self.values.mistakes.refuse(
                second,
                "`try_with:` and `with:` both build the instance; keep one",
            );
        }
        let may_fail = key == "try_with";
        let source = self
            .values
            .reader(key, self.options.get(key)?)
            .map(|reader| Source::PerRun { reader, may_fail });
        let ty = self.values.ty(
            value,
            &format!("`{key}:` builds the instance, so give only its type here"),
        )?;
        Some(Subject::Object(Box::new(Object {
            ty,
            source: source?,
        })))
    }

    /// Also adds a change for each neighbour, which must come before the entry's own.
    fn place(&mut self) -> Option<Place> {
        let keys = ["at", "replace", "before", "after"].map(|name| self.options.key(name));
        if let [first, second, ..] = keys.into_iter().flatten().collect::<Vec<_>>()[..]
            && first != "before"
        {
            let message = format!("`{second}:` and `{first}:` both say where this goes; keep one");
            return self.values.mistakes.refuse(second, message);
        }
        if let Some(value) = self.options.get("at") {
            return self.values.index(value).map(Place::At);
        }
        if let Some(value) = self.options.get("replace") {
            return Some(Place::Replace(Box::new(self.values.name(value)?)));
        }
        let [after, before] = ["after", "before"].map(|key| {
            let list = self.options.get(key).map(items).unwrap_or_default();
            list.iter()
                .filter_map(|value| self.values.name(value))
                .collect::<Vec<_>>()
        });
        for name in after.iter().chain(&before) {
            if let Name::Type(ty) = name
                && mentions(ty, self.values.generic).is_empty()
                && !has_wildcard(ty)
            {
                let object = Object {
                    ty: (**ty).clone(),
                    source: Source::Default,
                };
                let entry = Entry {
                    subject: Subject::Object(Box::new(object)),
                    place: Place::IfMissing,
                    label: None,
                    gates: [None, None],
                };
                self.push(ty, Action::Add(Box::new(entry)));
            }
        }
        let is_free = after.is_empty() && before.is_empty();
        Some(if is_free {
            Place::End
        } else {
            Place::Between { after, before }
        })
    }

    fn retry(&mut self, subjects: &[Value]) -> Option<Subject> {
        if let [first, ..] = subjects {
            let message = "`retry` takes only options; list errors as `on: [ConnectionError]`";
            return self.values.refuse(first, message);
        }
        let mut on = Vec::new();
        if let Some(list) = self.options.get("on") {
            if items(list).is_empty() {
                self.values
                    .refuse::<()>(list, "this matches no error; leave `on:` out to retry any");
            }
            on.extend(
                items(list)
                    .iter()
                    .filter_map(|item| self.values.error_match(item)),
            );
        }
        let mut settings = Vec::new();
        for key in ["limit", "delay", "max_delay", "backoff", "timeout"] {
            let Some(value) = self.options.get(key) else {
                continue;
            };
            settings.extend(match (&value.form, key) {
                (Form::Expr(closure @ Expr::Closure(_)), "backoff") => {
                    Some(("backoff_with", closure.clone()))
                }
                (Form::Path(path), "backoff") if last_case(path) == Case::Lower => {
                    Some(("backoff_with", parse_quote!(#path)))
                }
                (Form::Expr(Expr::Lit(_)), "delay" | "max_delay" | "timeout") => {
                    let message =
                        format!("`{key}:` takes a `Duration`: `Duration::from_millis(…)`");
                    self.values.refuse(value, message)
                }
                (Form::Expr(expr), _) => Some((key, expr.clone())),
                (Form::Path(path), _) => Some((key, parse_quote!(#path))),
                _ => self
                    .values
                    .refuse(value, format!("`{key}:` takes one value")),
            });
        }
        let timeout = settings
            .pop_if(|(key, _)| *key == "timeout")
            .map(|(_, limit)| limit);
        let retry_after = self.options.get("retry_after");
        let retry_after = retry_after.and_then(|value| self.values.reader("retry_after", value));
        Some(Subject::Retry(Box::new(Retry {
            on,
            timeout,
            retry_after,
            settings,
        })))
    }

    fn deprecation(&mut self, subjects: &[Value]) -> Option<Subject> {
        let usage = "write `register!(deprecation, warn)` or `register!(deprecation, error)`";
        match subjects {
            [] => self.values.mistakes.refuse(&self.kind_token, usage),
            [value] if let Form::Path(path) = &value.form => match &*last_name(path) {
                "warn" => Some(Subject::Deprecation { forbids: false }),
                "error" => Some(Subject::Deprecation { forbids: true }),
                other => {
                    let hint = suggest(other, &["warn", "error"]);
                    self.values
                        .refuse(value, format!("unknown deprecation `{other}`; {hint}"))
                }
            },
            [.., last] => self.values.refuse(last, usage),
        }
    }

    fn deregister(&mut self, subjects: &[Value]) -> Option<()> {
        let token = self.kind_token.clone();
        match (subjects, self.options.get("at")) {
            ([], Some(at)) => {
                let index = self.values.index(at)?;
                self.push(&token, Action::RemoveAt(index));
            }
            (_, Some(_)) => {
                let message = "give a middleware or `at:`, not both: a type removes every match, \
                               and `at:` removes one entry";
                self.values.mistakes.add(self.options.key("at"), message);
            }
            ([], None) if self.kind.0 != "middleware" => self.push(&token, Action::Clear),
            // If a bad option has been reported, that was probably meant to name the entry, so no
            // second error is added.
            ([], None) if self.has_options => {}
            ([], None) => {
                let message = "say which to remove: `deregister!(middleware, Audit)` or \
                               `deregister!(middleware, at: 0)`; for none at all, extend `cmdx::Bare`";
                self.values.mistakes.add(token, message);
            }
            (_, None) => subjects.iter().for_each(|value| self.remove(value)),
        }
        Some(())
    }

    fn remove(&mut self, value: &Value) {
        let Some(name) = self.values.existing(value) else {
            return;
        };
        if !matches!(name, Name::Label(_)) && self.kind.table() == super::Table::Policies {
            let kind = self.kind.0;
            let message = format!(
                "`deregister!({kind})` removes them all; to remove one, register it with \
                     `name: \"label\"` and give that label here"
            );
            return self.values.mistakes.add(value, message);
        }
        self.push(value, Action::Remove(name));
    }
}
