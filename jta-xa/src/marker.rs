use std::future::ready;
use std::time::Duration;

use crate::{BoxFuture, TransactionId, XaCode, XaError, XaResult, Xid};

/// The proof, kept in a last resource, that a transaction committed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Marker {
    transaction: TransactionId,
    payload: Vec<u8>,
}

impl Marker {
    /// A marker for `transaction`. The payload is the manager's, and is never empty.
    pub fn new(transaction: TransactionId, payload: Vec<u8>) -> Self {
        Self { transaction, payload }
    }

    /// The marker's key.
    pub fn transaction(&self) -> &TransactionId {
        &self.transaction
    }

    /// Bytes to store and give back unchanged.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }
}

/// Lets a store without two-phase commit take part as the *last resource*: the other branches
/// prepare, this store commits its work together with a [`Marker`], and that commit is the
/// decision.
///
/// Such a store implements [`XaResource`](crate::XaResource) over a local transaction, says so in
/// its [`ResourceInfo`](crate::ResourceInfo::with_last_resource), and returns this trait from
/// [`marker_store`](crate::XaResource::marker_store). It is never asked to prepare, and its
/// `recover` may list nothing.
///
/// # Implementors must
///
/// Keep markers under a unique key, in the same durable transactions as the application's data.
pub trait MarkerStore: Send + Sync {
    /// Writes the marker in the ended branch `xid`, and commits both, durably.
    ///
    /// # Errors
    /// As for a one-phase [`commit`](crate::XaResource::commit). `XA_RB*` if the key has a
    /// [tombstone](Self::settle); `XAER_RMFAIL` whenever the commit may have happened.
    fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()>;

    /// Settles for good whether `transaction` committed. Returns its marker, waiting for a commit
    /// that is still in flight. If there is none, it durably writes a *tombstone* under the key, so
    /// that a commit that comes later fails, and returns `None`. Inserting the key does both.
    ///
    /// A store may delete a tombstone once every branch that existed when it was written is over.
    /// Time alone never proves that, for the process that holds a branch may be frozen.
    ///
    /// # Errors
    /// `XAER_RMERR` or `XAER_RMFAIL` if the answer is not certain.
    fn settle(&self, transaction: &TransactionId) -> XaResult<Option<Marker>>;

    /// Lists the committed markers whose key begins with `prefix`. Tombstones are not markers.
    ///
    /// # Errors
    /// `XAER_RMERR`; `XAER_RMFAIL`.
    fn markers(&self, prefix: &[u8]) -> XaResult<Vec<Marker>>;

    /// Deletes markers, if they exist. Tombstones under these keys stay.
    ///
    /// # Errors
    /// `XAER_RMERR`; `XAER_RMFAIL`.
    fn delete_markers(&self, transactions: &[TransactionId]) -> XaResult<()>;

    /// Waits for the commits with a marker that are under way, and makes all later ones wait, in
    /// every process. A manager on a shared log does this while it opens a snapshot. It uses a
    /// connection of its own, and drops that after [`release_markers`](Self::release_markers). The
    /// default refuses.
    ///
    /// # Implementors must
    ///
    /// have the server end the hold by itself once the connection has been idle for about `limit`.
    ///
    /// # Errors
    /// `XAER_INVAL` if the store cannot do that; `XAER_RMERR`; `XAER_RMFAIL`.
    fn hold_markers(&self, limit: Duration) -> XaResult<()> {
        let _ = limit;
        Err(no_holds())
    }

    /// During a [hold](Self::hold_markers), those of `transactions` that have a marker.
    ///
    /// # Errors
    /// `XAER_PROTO` without a hold; `XAER_INVAL`; `XAER_RMERR`; `XAER_RMFAIL`.
    fn find_markers(&self, transactions: &[TransactionId]) -> XaResult<Vec<TransactionId>> {
        let _ = transactions;
        Err(no_holds())
    }

    /// Ends the [hold](Self::hold_markers). Success proves that it has lasted until this call.
    ///
    /// # Errors
    /// `XAER_RMERR` or `XAER_RMFAIL` if it may have ended sooner; `XAER_PROTO` without a hold;
    /// `XAER_INVAL`.
    fn release_markers(&self) -> XaResult<()> {
        Err(no_holds())
    }
}

/// The async twin of [`MarkerStore`], which describes each method, its errors, and what
/// implementors must guarantee.
pub trait AsyncMarkerStore: Send + Sync {
    /// See [`MarkerStore::commit_with_marker`]. If cancelled, only `settle` tells the outcome.
    fn commit_with_marker<'a>(
        &'a self,
        xid: &'a Xid,
        marker: &'a Marker,
    ) -> BoxFuture<'a, XaResult<()>>;

    /// See [`MarkerStore::settle`]. If cancelled, call it again.
    fn settle<'a>(
        &'a self,
        transaction: &'a TransactionId,
    ) -> BoxFuture<'a, XaResult<Option<Marker>>>;

    /// See [`MarkerStore::markers`]. Cancelling changes nothing.
    fn markers<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, XaResult<Vec<Marker>>>;

    /// See [`MarkerStore::delete_markers`]. If cancelled, call it again.
    fn delete_markers<'a>(
        &'a self,
        transactions: &'a [TransactionId],
    ) -> BoxFuture<'a, XaResult<()>>;

    /// See [`MarkerStore::hold_markers`]. If cancelled, drop the connection.
    fn hold_markers(&self, limit: Duration) -> BoxFuture<'_, XaResult<()>> {
        let _ = limit;
        Box::pin(ready(Err(no_holds())))
    }

    /// See [`MarkerStore::find_markers`]. Cancelling may end the hold.
    fn find_markers<'a>(
        &'a self,
        transactions: &'a [TransactionId],
    ) -> BoxFuture<'a, XaResult<Vec<TransactionId>>> {
        let _ = transactions;
        Box::pin(ready(Err(no_holds())))
    }

    /// See [`MarkerStore::release_markers`]. If cancelled, drop the connection.
    fn release_markers(&self) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(ready(Err(no_holds())))
    }
}

fn no_holds() -> XaError {
    XaError::new(XaCode::INVAL, "it cannot hold its markers back")
}
