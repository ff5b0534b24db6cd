//! validator's reports, as [`Errors`].

use validator::{ValidationError, ValidationErrors, ValidationErrorsKind};

use crate::Errors;

/// Needs the `validator` feature. See [`Errors::merge`].
///
/// Fields come in the order of their names. An error with no message of its own reads as "is
/// invalid" with its code, and never shows the value.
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
                .for_each(|error| errors.add(&path, message(error))),
            ValidationErrorsKind::Struct(inner) => add_all(errors, &path, inner),
            ValidationErrorsKind::List(items) => {
                for (index, inner) in items {
                    add_all(errors, &format!("{path}[{index}]"), inner);
                }
            }
        }
    }
}

fn message(error: &ValidationError) -> String {
    let unworded = || format!("is invalid ({})", error.code);
    error
        .message
        .as_deref()
        .map_or_else(unworded, str::to_owned)
}
