//! [`Json`].

use std::error::Error;
use std::ops::{Deref, DerefMut};

use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_core::Serialize;
use serde_core::de::DeserializeOwned;
use serde_path_to_error::Segment as Step;

use super::Problem;
use crate::inputs::path::Segment;
use crate::{Errors, Violation};

type BodyError = serde_path_to_error::Error<serde_json::Error>;

/// axum's `Json`, with a [`Problem`] for each body that it refuses. None repeats a value from the body.
///
/// | The body | Status | `code` |
/// |---|---|---|
/// | is empty, is not JSON, or is nested over 128 levels deep | 400 | `malformed_body` |
/// | is larger than axum's `DefaultBodyLimit` | 413 | `body_too_large` |
/// | is not sent as `application/json` | 415 | `unsupported_media_type` |
/// | does not fit `T` | 422 | `invalid` |
///
/// serde stops at the first misfit, so that 422 has one violation. Its code is `present` for a missing field,
/// `type`, `one_of`, `unknown_field`, `duplicate_field`, or `invalid` if a type's own `Deserialize` refuses.
/// Inside a flattened struct or an untagged enum, serde knows only the path of the whole.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        match axum::Json::from_request(request, state).await {
            Ok(axum::Json(value)) => Ok(Self(value)),
            Err(rejection) => Err(refuse(&rejection)),
        }
    }
}

fn refuse(rejection: &JsonRejection) -> Problem {
    let mut sources = std::iter::successors(rejection.source(), |error| (*error).source());
    let error = sources.find_map(|error| error.downcast_ref::<BodyError>());
    let status = rejection.status();
    let (code, detail) = match (status, error) {
        (StatusCode::UNPROCESSABLE_ENTITY, Some(error)) => {
            return Problem::of_body(
                status,
                "invalid",
                None,
                Errors::collect([misfit(error)].into_iter()),
            );
        }
        (StatusCode::PAYLOAD_TOO_LARGE, _) => ("body_too_large", "the body is too large".into()),
        (StatusCode::UNSUPPORTED_MEDIA_TYPE, _) => (
            "unsupported_media_type",
            "the body must be sent as application/json".into(),
        ),
        // serde_json's syntax errors hold a place, and nothing of the text.
        (_, Some(error)) => (
            "malformed_body",
            format!("the body cannot be read as JSON: {}", error.inner()),
        ),
        (_, None) => ("malformed_body", "the body cannot be read as JSON".into()),
    };
    Problem::of_body(status, code, Some(detail), Errors::new())
}

/// serde's messages quote the value, so only the parts that come from the type are kept.
fn misfit(error: &BodyError) -> Violation {
    let steps = error.path().iter().filter_map(|step| match step {
        Step::Seq { index } => Some(Segment::index(*index)),
        Step::Map { key: name } | Step::Enum { variant: name } => Some(Segment::Name(name.clone())),
        Step::Unknown => None,
    });
    let (mut path, text) = (Vec::from_iter(steps), error.inner().to_string());
    let text = text
        .rsplit_once(" at line ")
        .map_or(&*text, |(text, _)| text);
    let mut is_about_field = |prefix: &str| {
        let name = text
            .strip_prefix(prefix)
            .and_then(|rest| rest.strip_suffix('`'));
        path.extend(name.map(|name| Segment::Name(name.to_owned())));
        name.is_some()
    };
    let expected = |prefixes: &[&str]| {
        let is_serdes = prefixes.iter().any(|prefix| text.starts_with(prefix))
            && !text.ends_with("no variants");
        text.rsplit_once(", expected ")
            .filter(|_| is_serdes)
            .map(|(_, expected)| expected)
    };
    let (code, message) = if is_about_field("missing field `") {
        ("present", "must be present".into())
    } else if is_about_field("duplicate field `") {
        ("duplicate_field", "is given twice".into())
    } else if text.starts_with("unknown field `") {
        ("unknown_field", "is not a known field".into())
    } else if let Some(names) = expected(&["unknown variant `"]) {
        let names = Vec::from_iter(names.split('`').skip(1).step_by(2));
        let mut violation = Violation::new(path, "one_of", format!("must be one of {names:?}"));
        violation.params.insert("one_of".into(), names.into());
        return violation;
    } else if let Some(expected) =
        expected(&["invalid type: ", "invalid value: ", "invalid length "])
    {
        ("type", format!("must be {}", in_plain_words(expected)))
    } else {
        ("invalid", "is invalid".into())
    };
    Violation::new(path, code, message)
}

/// serde names Rust's types, which a client does not know.
fn in_plain_words(expected: &str) -> String {
    let bits = expected
        .get(1..)
        .and_then(|bits| bits.parse::<u8>().ok().or((bits == "size").then_some(64)));
    match (expected.chars().next(), bits) {
        (Some('u'), Some(bits @ 1..=128)) => {
            format!("an integer from 0 to {}", u128::MAX >> (128 - bits))
        }
        (Some('i'), Some(bits)) => format!("an integer of at most {bits} bits"),
        (Some('f'), Some(_)) => "a number".into(),
        _ if expected.starts_with("struct ") || expected == "a map" => "an object".into(),
        _ if expected == "a sequence" => "a list".into(),
        _ => expected.into(),
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

impl<T> Deref for Json<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Json<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
