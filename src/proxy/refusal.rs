//! Every way in which a request fails, as a status and `{"code", "error"}`.

use crate::{Error, ErrorKind, store::StoreError};
use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde_json::json;

pub(super) type Answer<T> = Result<T, Refusal>;

/// What programs tell failures apart by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Code {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    /// Apart from `NotFound`, so that a mistyped URL does not pass for an empty remote.
    NoRoute,
    BadMethod,
    Timeout,
    Conflict,
    /// A write was not made now, and may have been before.
    InDoubt,
    Changed,
    TooLarge,
    BadRange,
    Encrypted,
    Internal,
    BucketRefused,
    Damaged,
    Unavailable,
}

impl Code {
    fn status(self) -> StatusCode {
        match self {
            Self::Invalid => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound | Self::NoRoute => StatusCode::NOT_FOUND,
            Self::BadMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::Conflict | Self::InDoubt => StatusCode::CONFLICT,
            Self::Changed => StatusCode::PRECONDITION_FAILED,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::BadRange => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::Encrypted => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::BucketRefused | Self::Damaged => StatusCode::BAD_GATEWAY,
            Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub code: Code,
    pub message: String,
}

/// `refuse!(Code, "format", ...)` makes a [`Refusal`].
macro_rules! refuse {
    ($code:ident, $($format:tt)+) => {
        $crate::proxy::refusal::Refusal {
            code: $crate::proxy::refusal::Code::$code,
            message: format!($($format)+),
        }
    };
}
pub(super) use refuse;

/// Forbids, unless `holds`.
pub(super) fn require(holds: bool, otherwise: &str) -> Answer<()> {
    if holds { Ok(()) } else { Err(refuse!(Forbidden, "{otherwise}")) }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid => Code::Invalid,
            ErrorKind::NotFound => Code::NotFound,
            ErrorKind::Stale | ErrorKind::Diverged => Code::Conflict,
            ErrorKind::Busy | ErrorKind::Unavailable | ErrorKind::InDoubt => Code::Unavailable,
            ErrorKind::Refused | ErrorKind::ReadOnly => Code::BucketRefused,
            ErrorKind::Damaged => Code::Damaged,
            ErrorKind::Full | ErrorKind::Io | ErrorKind::Interrupted => Code::Internal,
        };
        Self { code, message: error.to_string() }
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::NotFound => refuse!(NotFound, "there is no such object"),
            StoreError::Exists => refuse!(Conflict, "the object exists"),
            StoreError::Refused(why) => refuse!(BucketRefused, "{why}"),
            StoreError::Unavailable(why) | StoreError::Throttled(why) => refuse!(Unavailable, "{why}"),
            StoreError::Cut(_) => refuse!(Unavailable, "a download from the bucket broke off"),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = self.code.status();
        if status.is_server_error() {
            tracing::warn!("{}", self.message);
        }
        let mut response =
            (status, Json(json!({ "code": self.code, "error": self.message }))).into_response();
        let advice = match self.code {
            Code::Unauthorized => Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            Code::Unavailable => Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
            _ => None,
        };
        response.headers_mut().extend(advice);
        response
    }
}
