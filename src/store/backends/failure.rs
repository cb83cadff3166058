//! Turns the storage library's errors into causes that a user can act on.
//!
//! The library's own text is never passed on. It quotes request URLs and response bodies, and those
//! can hold a signature or a session token.

use crate::store::StoreError;
use object_store::Error;
use std::io;

pub(crate) const NO_CONDITIONS: &str = "it does not support conditional writes (If-None-Match), which Graft needs to keep writers from overwriting each other. If only one machine will write, add conditional=off to the remote's URL";

/// Whether `error` is the refusal of a store that has no conditional writes.
#[cfg(feature = "cli")]
pub(crate) fn lacks_conditions(error: &crate::Error) -> bool {
    error.to_string().contains(NO_CONDITIONS)
}

pub(crate) const NO_BUCKET: &str = "the bucket does not exist; create it, or correct its name";

pub(crate) const NO_CERTIFICATES: &str = "this machine has no CA certificates to check the store's identity with; install the ca-certificates package, or set SSL_CERT_FILE";

/// Whether an HTTP client could not be made because the system has no certificates.
pub(crate) fn lacks_certificates(error: &(dyn std::error::Error + 'static)) -> bool {
    causes(error).any(|cause| cause.to_string().contains("No CA certificates"))
}

pub(crate) fn classify(error: &Error) -> StoreError {
    let text = error.to_string();
    // The library keeps the status and the body private, and shows them only in its text.
    let status = text.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse::<u16>().ok());
    let code =
        text.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>")).map(|(code, _)| code);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    let code = code.filter(|code| code.len() <= 64 && code.chars().all(is_plain));
    let detail = || match (status, code) {
        (Some(status), Some(code)) => format!("HTTP {status} {code}"),
        (Some(status), None) => format!("HTTP {status}"),
        (None, _) => root_cause(error),
    };
    let refused = |why: &str| StoreError::Refused(format!("{why} ({})", detail()));
    let denied = || refused("access was denied; check the credentials and their permissions");
    match (error, status, code) {
        (
            _,
            _,
            Some("NoSuchBucket" | "ContainerNotFound" | "ContainerBeingDeleted" | "InvalidBucketName"),
        ) => refused(NO_BUCKET),
        (Error::NotFound { .. }, ..) => StoreError::NotFound,
        (Error::AlreadyExists { .. } | Error::Precondition { .. } | Error::NotModified { .. }, ..) => {
            StoreError::Exists
        }
        (Error::NotImplemented { .. }, ..) | (_, Some(501), _) => refused(NO_CONDITIONS),
        (Error::PermissionDenied { .. } | Error::Unauthenticated { .. }, ..) | (_, Some(401 | 403), _) => {
            denied()
        }
        (_, _, Some("ExpiredToken" | "InvalidToken" | "TokenRefreshRequired")) => denied(),
        (_, Some(301 | 307), _)
        | (_, _, Some("AuthorizationHeaderMalformed" | "IllegalLocationConstraintException")) => {
            refused("the bucket is in another region; set region= or AWS_REGION")
        }
        _ if text.contains("incorrectly configured region") => {
            StoreError::Refused("the bucket is in another region; set region= or AWS_REGION".into())
        }
        (_, Some(429 | 503), _) => StoreError::Throttled(detail()),
        (_, Some(408), _) | (_, _, Some("RequestTimeout")) => StoreError::Unavailable(detail()),
        // Only a listing gets here with a 404.
        (_, Some(404), _) => refused("the bucket was not found"),
        (_, Some(400..=499), _) => refused("the request was rejected"),
        _ => StoreError::Unavailable(detail()),
    }
}

/// Whether a ranged read began past the object's end.
pub(crate) fn is_bad_range(error: &Error) -> bool {
    causes(error)
        .map(ToString::to_string)
        .any(|text| text.contains("status code: 416") || text.contains("Wanted range starting at"))
}

/// The system's own words, which quote no request.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let system = causes(error).filter_map(|cause| cause.downcast_ref::<io::Error>()).last();
    system.map_or_else(|| "the connection failed, or its reply made no sense".into(), io::Error::to_string)
}

/// `error`, and then what led to it.
fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}
