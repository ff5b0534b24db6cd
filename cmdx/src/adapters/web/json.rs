//! [`Json`].

use std::error::Error;
use std::ops::{Deref, DerefMut};

use axum::extract::rejection::JsonRejection;
use axum::extract::{FromRequest, Request};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_core::Serialize;
use serde_core::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::Problem;
use crate::Errors;
use crate::inputs::misfit::{self, BodyError, Unfit};

/// axum's `Json`, with a [`Problem`] for each body that it refuses. None repeats a value from the body.
///
/// | The body | Status | `code` |
/// |---|---|---|
/// | is empty or is not JSON, or a part that `T` reads is nested 128 levels deep | 400 | `malformed_body` |
/// | is larger than axum's `DefaultBodyLimit` | 413 | `body_too_large` |
/// | is not sent as `application/json` | 415 | `unsupported_media_type` |
/// | does not fit `T` | 422 | `invalid` |
///
/// serde stops at the first misfit, so that 422 has one violation. Its code is `present` for a missing field,
/// `type`, `one_of`, `unknown_field`, `duplicate_field`, or `invalid` if a type's own `Deserialize` refuses.
/// Inside a flattened struct, or an enum that is untagged or has its tag inside, serde may know only the path of
/// the whole, which is then called `invalid`.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        // serde_json calls some misfits syntax errors, so the syntax is checked by itself first.
        let axum::Json::<Box<RawValue>>(body) = axum::Json::from_request(request, state)
            .await
            .map_err(refuse)?;
        misfit::read(body.get())
            .map(Self)
            .map_err(|unfit| match unfit {
                Unfit::TooDeep(error) => malformed(Some(&error)),
                Unfit::Misfit(errors) => {
                    Problem::of_body(StatusCode::UNPROCESSABLE_ENTITY, "invalid", None, errors)
                }
            })
    }
}

fn refuse(rejection: JsonRejection) -> Problem {
    let (code, detail) = match rejection.status() {
        StatusCode::PAYLOAD_TOO_LARGE => ("body_too_large", "the body is too large"),
        StatusCode::UNSUPPORTED_MEDIA_TYPE => (
            "unsupported_media_type",
            "the body must be sent as application/json",
        ),
        _ => {
            let mut sources = std::iter::successors(rejection.source(), |error| (*error).source());
            return malformed(
                sources
                    .find_map(|error| error.downcast_ref())
                    .map(BodyError::inner),
            );
        }
    };
    Problem::of_body(rejection.status(), code, Some(detail.into()), Errors::new())
}

/// serde_json's syntax errors hold a place, and nothing of the text.
fn malformed(error: Option<&serde_json::Error>) -> Problem {
    let why = error.map(|error| format!(": {error}")).unwrap_or_default();
    Problem::of_body(
        StatusCode::BAD_REQUEST,
        "malformed_body",
        Some(format!("the body cannot be read as JSON{why}")),
        Errors::new(),
    )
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
