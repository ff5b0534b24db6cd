//! garde's reports, as [`Errors`].

use crate::Errors;

/// Needs the `garde` feature. See [`Errors::merge`].
impl From<garde::Report> for Errors {
    fn from(report: garde::Report) -> Self {
        let mut errors = Self::new();
        for (path, error) in report.iter() {
            errors.add(path.to_string(), error.message());
        }
        errors
    }
}
