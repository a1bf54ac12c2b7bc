//! One request to a peer, from its headers to its answer.

use std::fmt;
use std::time::Duration;

use http::{HeaderMap, Request, Response, StatusCode, Uri};
use jta_tm::{Cause, Error, ErrorKind, Result};
use jta_xa::XaError;

use crate::client::{Client, Outgoing, answer_in};
use crate::rules::caller::Pending;
use crate::wire::headers::{self, Asked};

/// One request to a peer, for any HTTP client to send: add its [`headers`](Self::headers), and give
/// the response to [`finish`](Self::finish).
///
/// **The client must follow no redirect**, or the token would go wherever that leads.
///
/// If it is dropped unfinished, or is unfinished at the commit, the transaction rolls back: nobody
/// knows how much of its work was done.
#[must_use = "a request that is not finished makes its transaction roll back"]
pub struct PeerRequest {
    headers: HeaderMap,
    /// `None` outside a transaction.
    pending: Option<Pending>,
}

/// An error after which the transaction can only roll back.
pub(crate) fn doomed(error: XaError) -> Error {
    Error::new(ErrorKind::Rollback, format!("the transaction must roll back: {error}"))
        .with_cause(Cause::Resource)
}

pub(crate) fn check_url(client: &Client, url: &Uri) -> Result<()> {
    let outside = || format!("the request's URL does not lie under {}", client.base.text);
    let under = client.base.contains(url).and_then(|under| under.then_some(()).ok_or_else(outside));
    under.map_err(|why| Error::new(ErrorKind::InvalidArgument, why))
}

impl PeerRequest {
    pub(crate) fn new(client: &Client, pending: Option<Pending>) -> Self {
        let mut headers = client.credentials();
        if let Some(pending) = &pending {
            headers::write_request(pending.request(), &mut headers);
        }
        Self { headers, pending }
    }

    /// The headers to add. They hold the token, and are good for this one request.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// Takes the response's status, and its header `JTA-Answer` if it has one.
    ///
    /// `Ok` means that the peer ran the request in the transaction. The status is the application's
    /// own: after one that reports an error, the peer will usually vote to roll back.
    ///
    /// # Errors
    /// `Rollback` if the peer refused the request, or something else answered it. The transaction
    /// can then only roll back. Outside a transaction it never fails.
    pub fn finish(self, status: u16, answer: Option<&[u8]>) -> Result<()> {
        let mut headers = HeaderMap::new();
        if let Some(value) = answer.and_then(|bytes| bytes.try_into().ok()) {
            headers.insert(headers::ANSWER, value);
        }
        self.finish_with(StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY), &headers)
    }

    pub(crate) fn finish_with(self, status: StatusCode, headers: &HeaderMap) -> Result<()> {
        let Some(pending) = self.pending else { return Ok(()) };
        pending.finish(answer_in(Asked::Request, status, headers, &[])).map_err(doomed)
    }

    /// The error for a request that got no response.
    pub(crate) fn lost(self, reason: String) -> Error {
        match self.pending.and_then(|pending| pending.finish(Err(reason.clone())).err()) {
            Some(error) => doomed(error),
            None => Error::new(ErrorKind::System, reason).with_cause(Cause::Resource),
        }
    }

    /// Replaces the protocol's headers in `headers`, which may have been copied from elsewhere.
    pub(crate) fn apply(&self, headers: &mut HeaderMap) {
        headers::strip(headers);
        headers.extend(self.headers.clone());
    }

    /// The time that the transaction had left.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.pending.as_ref()?.request().timeout
    }

    /// Waits for the head of a response, for as long as the transaction has left.
    #[cfg(any(feature = "reqwest", feature = "tower"))]
    pub(crate) async fn wait<T>(self, response: impl Future<Output = T>) -> Result<(Self, T)> {
        let Some(timeout) = self.timeout() else { return Ok((self, response.await)) };
        match tokio::time::timeout(timeout, response).await {
            Ok(response) => Ok((self, response)),
            Err(_) => {
                let error = self.lost("it timed out while it waited for a peer".to_owned());
                Err(error.with_cause(Cause::Timeout))
            }
        }
    }

    pub(crate) fn send(
        self,
        client: &Client,
        request: Request<&[u8]>,
    ) -> Result<Response<Vec<u8>>> {
        let (mut head, body) = request.into_parts();
        self.apply(&mut head.headers);
        let query = head.uri.query().map_or_else(String::new, |query| format!("?{query}"));
        let timeout = self.timeout().unwrap_or_else(|| *client.call_timeout.lock());
        let sent = client.send(&Outgoing {
            method: &head.method,
            target: &format!("{}{query}", head.uri.path()),
            headers: &head.headers,
            body,
            timeout,
            repeatable: self.pending.is_none() && head.method.is_idempotent(),
        });
        match sent {
            Ok((response, _)) => {
                self.finish_with(response.status(), response.headers()).map(|()| response)
            }
            Err(reason) => Err(self.lost(reason)),
        }
    }
}

impl fmt::Debug for PeerRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let request = self.pending.as_ref().map(Pending::request);
        f.debug_struct("PeerRequest").field("request", &request).finish_non_exhaustive()
    }
}
