//! validator's reports, as [`Errors`].

use validator::{ValidationError, ValidationErrors, ValidationErrorsKind};

use crate::inputs::path::split_foreign;
use crate::{Errors, Violation};

/// Needs the `validator` feature. See [`Errors::merge`].
///
/// Fields come in the order of their names. An error with no message of its own reads as "is
/// invalid" with its code. Codes and parameters carry over, except `value` and `other`, which may be
/// passwords.
impl From<ValidationErrors> for Errors {
    fn from(report: ValidationErrors) -> Self {
        let mut errors = Self::new();
        add_all(&mut errors, "", &report);
        errors
    }
}

fn add_all(errors: &mut Errors, parent: &str, report: &ValidationErrors) {
    let mut fields: Vec<_> = report.errors().iter().collect();
    fields.sort_by_key(|(name, _)| *name);
    for (name, kind) in fields {
        let path = match &**name {
            // Its names for the whole struct, and for the items of a collection in a collection.
            "__all__" | "_tmp_validator" => parent.to_owned(),
            name if parent.is_empty() => name.to_owned(),
            name => format!("{parent}.{name}"),
        };
        match kind {
            ValidationErrorsKind::Field(all) => all
                .iter()
                .for_each(|error| errors.push(violation(&path, error))),
            ValidationErrorsKind::Struct(inner) => add_all(errors, &path, inner),
            ValidationErrorsKind::List(items) => {
                for (index, inner) in items {
                    add_all(errors, &format!("{path}[{index}]"), inner);
                }
            }
        }
    }
}

fn violation(path: &str, error: &ValidationError) -> Violation {
    let unworded = || format!("is invalid ({})", error.code);
    let message = error
        .message
        .as_deref()
        .map_or_else(unworded, str::to_owned);
    let mut violation = Violation::new(split_foreign(path), &error.code, message);
    let params = error
        .params
        .iter()
        .filter(|(name, _)| !["value", "other"].contains(&&***name));
    violation.params = params
        .map(|(name, value)| (name.to_string(), value.clone()))
        .collect();
    violation
}
