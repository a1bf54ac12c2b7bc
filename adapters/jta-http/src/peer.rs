//! A registered peer, which enlists itself in the caller's transaction.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use http::{Request, Response, Uri};
use jta_tm::{Cause, Error, ErrorKind, Fault, Manager, Result, TransactionId, TransactionManager};
use jta_xa::XaError;
use parking_lot::Mutex;

use crate::request::{PeerRequest, check_url, doomed};
use crate::rules::caller::Connection;
use crate::source::PeerSource;

/// Another service, registered with a manager. Clones are cheap, and are the same peer.
///
/// A request to it belongs to the caller's transaction, in which the peer is enlisted before the
/// request leaves. If the caller has no transaction, the request carries only the token.
#[derive(Clone)]
pub struct Peer(Arc<Shared>);

struct Shared {
    manager: Manager,
    name: String,
    source: PeerSource,
    /// One for each transaction, which alone keeps it alive.
    connections: Mutex<HashMap<TransactionId, Weak<Connection>>>,
}

impl Peer {
    /// Registers the source for recovery under `name`, which must stay the same from one run to the
    /// next. Makes no call, so services that call each other can start in any order.
    ///
    /// # Errors
    /// As for [`Manager::register_lazy`].
    pub fn new(manager: &Manager, name: &str, source: PeerSource) -> Result<Self> {
        manager.register_lazy(name, Arc::new(source.clone()))?;
        let (manager, name) = (manager.clone(), name.to_owned());
        Ok(Self(Arc::new(Shared { manager, name, source, connections: Mutex::default() })))
    }

    /// Its source, which has its URL and its token.
    pub fn source(&self) -> &PeerSource {
        &self.0.source
    }

    /// Sends a request and reads the whole response, of up to 16 MiB. It blocks, for at most the
    /// time that the transaction has left, and follows no redirect.
    ///
    /// # Errors
    /// Those of [`request`](Self::request) and [`PeerRequest::finish`]. If no response comes,
    /// `Rollback`; or `System` outside a transaction.
    pub fn send(&self, request: Request<impl AsRef<[u8]>>) -> Result<Response<Vec<u8>>> {
        let (head, body) = request.into_parts();
        let counted = self.request(&head.uri)?;
        counted.send(&self.0.source.client, Request::from_parts(head, body.as_ref()))
    }

    /// Enlists the peer, and counts a request to `url` that another HTTP client is about to send.
    /// It blocks only to learn the peer's identity, if no call has told it yet.
    ///
    /// # Errors
    /// `InvalidArgument` if `url` does not lie under the peer's base URL; `System` if the peer's
    /// identity cannot be learnt; `Rollback` if the transaction can only roll back; otherwise as
    /// for [`enlist_resource`](jta_tm::Transaction::enlist_resource).
    pub fn request(&self, url: &Uri) -> Result<PeerRequest> {
        check_url(&self.0.source.client, url)?;
        let fresh = match self.needs_identity() {
            true => Some(self.0.source.caller.connect().map_err(|error| self.unreached(error))?),
            false => None,
        };
        self.count(fresh)
    }

    /// Like [`request`](Self::request), but it never blocks. Needs the feature `tokio`.
    ///
    /// # Cancellation
    /// Nothing is enlisted or counted.
    ///
    /// # Errors
    /// As for [`request`](Self::request).
    #[cfg(feature = "tokio")]
    pub async fn request_async(&self, url: &Uri) -> Result<PeerRequest> {
        check_url(&self.0.source.client, url)?;
        let mut fresh = None;
        if self.needs_identity() {
            let caller = self.0.source.caller.clone();
            let connected = tokio::task::spawn_blocking(move || caller.connect()).await;
            let connected = connected.map_err(|e| XaError::new(jta_xa::XaCode::RM_FAIL, e));
            fresh = Some(connected.flatten().map_err(|error| self.unreached(error))?);
        }
        self.count(fresh)
    }

    fn needs_identity(&self) -> bool {
        self.0.manager.transaction().is_some() && self.0.source.caller.connect_if_known().is_none()
    }

    fn unreached(&self, error: XaError) -> Error {
        Error::new(ErrorKind::System, "cannot reach a peer")
            .with_cause(Cause::Resource)
            .with_fault(Fault::new(&self.0.name, error))
    }

    fn count(&self, fresh: Option<Connection>) -> Result<PeerRequest> {
        let Shared { manager, name, source, .. } = &*self.0;
        let Some(transaction) = manager.transaction() else {
            return Ok(PeerRequest::new(&source.client, None));
        };
        let connection = self.connection_of(transaction.id(), fresh)?;
        transaction.enlist_resource(name, connection.clone())?;
        let pending = connection.request(manager.remaining_time()).map_err(doomed)?;
        Ok(PeerRequest::new(&source.client, Some(pending)))
    }

    fn connection_of(
        &self,
        id: TransactionId,
        fresh: Option<Connection>,
    ) -> Result<Arc<Connection>> {
        let mut connections = self.0.connections.lock();
        if let Some(connection) = connections.get(&id).and_then(Weak::upgrade) {
            return Ok(connection);
        }
        let connection = fresh.or_else(|| self.0.source.caller.connect_if_known());
        let changed = || XaError::new(jta_xa::XaCode::RM_FAIL, "its identity has just changed");
        let connection = Arc::new(connection.ok_or_else(|| self.unreached(changed()))?);
        // Sweeping only when the map would grow keeps the cost of each transaction constant.
        if connections.len() == connections.capacity() {
            connections.retain(|_, connection| connection.strong_count() > 0);
            let live = connections.len();
            connections.reserve(live);
        }
        connections.insert(id, Arc::downgrade(&connection));
        Ok(connection)
    }
}

/// The peer under whose base `url` lies. Of several, the one with the longest base.
#[cfg(any(feature = "reqwest", feature = "tower"))]
pub(crate) fn find<'a>(peers: &'a [Peer], url: &Uri) -> Option<&'a Peer> {
    // One that objects to the path is still the one, and says so when it is asked.
    let claims = |peer: &&Peer| peer.0.source.client.base.contains(url) != Ok(false);
    peers.iter().filter(claims).max_by_key(|peer| peer.0.source.url().len())
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shared { name, source, .. } = &*self.0;
        f.debug_struct("Peer").field("name", name).field("url", &source.url()).finish()
    }
}
