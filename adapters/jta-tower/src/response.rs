//! Which responses commit, and the response to a transaction that has failed.

use http::response::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode};
use jta_tm::{Error, ErrorKind};

/// The header `jta-outcome`, which the layer's own responses have: `rolled-back` or `unknown`.
pub const OUTCOME: HeaderName = HeaderName::from_static("jta-outcome");

/// A redirect counts, because it is the usual answer to a form. gRPC sends its errors with 200.
pub(crate) fn is_success(head: &Parts) -> bool {
    head.status.as_u16() < 400 && head.headers.get("grpc-status").is_none_or(|code| code == "0")
}

/// The error's text may name hosts, tables and values, so the client gets none of it.
pub(crate) fn failure<B>(error: Error, handler_ran: bool, empty: B) -> Response<B> {
    // Proxies and clients send a request again after a 503, so an unknown outcome must not be one.
    let (status, outcome) = match error.is_retry_safe() || !handler_ran {
        // The layer's settings do not fit the transaction to join, and will not the next time.
        true if error.kind() == ErrorKind::InvalidTransaction => {
            (StatusCode::INTERNAL_SERVER_ERROR, "rolled-back")
        }
        true => (StatusCode::SERVICE_UNAVAILABLE, "rolled-back"),
        false => (StatusCode::INTERNAL_SERVER_ERROR, "unknown"),
    };
    tracing::warn!(%error, outcome, "a request's transaction failed");
    let mut response = Response::new(empty);
    *response.status_mut() = status;
    response.headers_mut().insert(OUTCOME, HeaderValue::from_static(outcome));
    response.extensions_mut().insert(error);
    response
}
