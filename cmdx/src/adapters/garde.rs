//! garde's reports, as [`Errors`].

use crate::inputs::path::split_foreign;
use crate::{Errors, Violation};

/// Needs the `garde` feature. See [`Errors::merge`].
impl From<garde::Report> for Errors {
    fn from(report: garde::Report) -> Self {
        let mut errors = Self::new();
        for (path, error) in report.iter() {
            errors.push(Violation::new(
                split_foreign(&path.to_string()),
                "invalid",
                error.message().into(),
            ));
        }
        errors
    }
}
