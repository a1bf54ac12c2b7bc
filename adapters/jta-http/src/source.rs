//! A peer service as a data source.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use jta_xa::{
    Characteristics, Flags, Gate, ResourceInfo, Vote, XaCode, XaConnection, XaDataSource, XaError,
    XaResource, XaResult, Xid,
};

use crate::client::Client;
use crate::request::{PeerRequest, check_url, doomed};
use crate::rules::caller::{Caller, Connection};
use crate::wire::headers;

/// The way to another service. Clones are the same source, and share its settings.
///
/// An application gives it to a [`Peer`](crate::Peer). By itself it serves recovery, and code that
/// makes the XA calls.
#[derive(Clone)]
pub struct PeerSource {
    pub(crate) client: Arc<Client>,
    pub(crate) caller: Caller,
}

fn invalid(reason: String) -> XaError {
    XaError::new(XaCode::INVAL, reason)
}

impl PeerSource {
    /// Takes the service's base URL, and the token that it knows this caller by. Makes no call.
    ///
    /// An `https://` URL needs the feature `tls`. It trusts the system's authorities, or those in a
    /// PEM file: `https://billing/api?sslrootcert=/etc/ca.pem`.
    ///
    /// # Errors
    /// `XAER_INVAL` if the URL or the token is malformed, or the authorities cannot be read.
    pub fn new(url: &str, token: &str) -> XaResult<Self> {
        let client = Arc::new(Client::new(url, token).map_err(invalid)?);
        Ok(Self { caller: Caller::new(client.clone()), client })
    }

    /// The base URL, with no slash at its end.
    pub fn url(&self) -> &str {
        &self.client.base.text
    }

    /// Replaces the token for all that is sent from now on, open transactions and recovery included.
    ///
    /// # Errors
    /// `XAER_INVAL` if it is malformed. The old one then stays.
    pub fn set_token(&self, token: &str) -> XaResult<()> {
        *self.client.token.lock() = headers::token(token).map_err(invalid)?;
        Ok(())
    }

    /// Sets how long a call such as prepare or commit waits for its answer. The default is 30 s.
    pub fn set_call_timeout(&self, timeout: Duration) {
        *self.client.call_timeout.lock() = timeout;
    }
}

impl XaDataSource for PeerSource {
    type Connection = PeerConnection;

    fn connect(&self) -> XaResult<PeerConnection> {
        Ok(PeerConnection { inner: Arc::new(self.caller.connect()?), source: self.clone() })
    }
}

impl fmt::Debug for PeerSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerSource").field("url", &self.url()).finish_non_exhaustive()
    }
}

/// A connection of a [`PeerSource`]. It holds no socket of its own, and `start` and `end` make no
/// call.
pub struct PeerConnection {
    inner: Arc<Connection>,
    source: PeerSource,
}

impl XaResource for PeerConnection {
    fn info(&self) -> &ResourceInfo {
        self.inner.info()
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.inner.start(xid, flags)
    }

    fn start_with(&self, xid: &Xid, characteristics: Characteristics) -> XaResult<()> {
        self.inner.start_with(xid, characteristics)
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        self.inner.end(xid, flags)
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.inner.prepare(xid)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.inner.commit(xid, one_phase)
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        self.inner.rollback(xid)
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        self.inner.forget(xid)
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        self.inner.recover(flags)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        self.inner.transaction_timeout()
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        self.inner.set_transaction_timeout(timeout)
    }

    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        self.inner.interrupt(xid)
    }
}

impl XaConnection for PeerConnection {
    type Client = PeerClient;

    fn client(&self, gate: Gate) -> PeerClient {
        let (connection, source) = (self.inner.clone(), self.source.clone());
        PeerClient { association: connection.association(), connection, source, gate }
    }

    fn is_reusable(&self) -> bool {
        let known = self.source.caller.connect_if_known();
        self.inner.holds_no_branch() && known.is_some_and(|other| other.info() == self.info())
    }

    fn ping(&self) -> XaResult<()> {
        match self.source.caller.connect() {
            Ok(other) if other.info() == self.info() => Ok(()),
            Ok(_) => Err(XaError::new(XaCode::RM_FAIL, "the peer has another log now")),
            Err(error) => Err(XaError::new(XaCode::RM_FAIL, error)),
        }
    }
}

impl fmt::Debug for PeerConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerConnection").field("source", &self.source).finish_non_exhaustive()
    }
}

/// Sends requests in the branch of a [`PeerConnection`], or outside any if it was made outside.
pub struct PeerClient {
    connection: Arc<Connection>,
    association: Option<u64>,
    source: PeerSource,
    gate: Gate,
}

impl PeerClient {
    /// The peer's base URL, with no slash at its end.
    pub fn url(&self) -> &str {
        self.source.url()
    }

    /// See [`Peer::send`](crate::Peer::send).
    ///
    /// # Errors
    /// As there, and `IllegalState` if the connection has left the client's branch.
    pub fn send(&self, request: Request<impl AsRef<[u8]>>) -> jta_tm::Result<Response<Vec<u8>>> {
        let refused = |why: &dyn fmt::Display| {
            jta_tm::Error::new(jta_tm::ErrorKind::IllegalState, format!("cannot send: {why}"))
        };
        let (client, (head, body)) = (&self.source.client, request.into_parts());
        check_url(client, &head.uri)?;
        self.gate.check().map_err(|error| refused(&error))?;
        let moved = || refused(&"the connection is no longer where this client was made");
        if self.connection.association() != self.association {
            return Err(moved());
        }
        let pending = self.association.map(|_| self.connection.request(None));
        let pending = pending.transpose().map_err(doomed)?;
        // Another thread may have moved the connection on in between.
        if pending.as_ref().map(|pending| pending.request().start) != self.association {
            return Err(moved());
        }
        PeerRequest::new(client, pending).send(client, Request::from_parts(head, body.as_ref()))
    }
}

impl fmt::Debug for PeerClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PeerClient").field("source", &self.source).finish_non_exhaustive()
    }
}
