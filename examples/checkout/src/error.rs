//! The application's errors, which both versions share.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

/// Why a request was not served.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says it")]
pub enum AppError {
    #[error("sign in first")]
    Unauthorized,
    #[error("not your tenant")]
    Forbidden,
    #[error("{0}")]
    Invalid(String),
    #[error("no such product: {0}")]
    UnknownSku(String),
    #[error("out of stock")]
    OutOfStock,
    #[error("the card was declined")]
    Declined,
    #[error("we do not ship there")]
    Undeliverable,
    #[error("the gateway is down")]
    GatewayDown,
    #[error("timed out")]
    TimedOut,
    #[error("internal error")]
    Db(#[from] sqlx::Error),
    #[error("internal error")]
    Internal(#[from] anyhow::Error),
    #[error(transparent)]
    Task(cmdx::Error),
}

impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Task(error) => return error.into_response(),
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Declined => StatusCode::PAYMENT_REQUIRED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::UnknownSku(_) => StatusCode::NOT_FOUND,
            Self::OutOfStock => StatusCode::CONFLICT,
            Self::Invalid(_) | Self::Undeliverable => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Db(_) | Self::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::GatewayDown => StatusCode::BAD_GATEWAY,
            Self::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        };
        let problem = serde_json::json!({ "status": status.as_u16(), "detail": self.to_string() });
        (status, Json(problem)).into_response()
    }
}
