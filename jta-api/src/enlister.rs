use std::future::ready;

use jta_xa::BoxFuture;

use crate::Result;

/// Gives a transaction its connection to one registered resource, as a pool does. A scope that
/// reads one snapshot names its resources by these, so that it has all its connections before it
/// makes any writer wait.
///
/// # Implementors must
///
/// run all later work of that transaction on the connection that they have enlisted.
pub trait Enlister: Send + Sync {
    /// The name that its connections are enlisted under.
    fn name(&self) -> &str;

    /// Enlists a connection in the caller's transaction, unless that has one already. It runs no
    /// statement in the transaction.
    ///
    /// # Errors
    /// If it has no connection to give, and those of
    /// [`enlist_resource`](crate::Transaction::enlist_resource).
    fn enlist(&self) -> Result<()>;

    /// The same for async code. The default calls [`enlist`](Self::enlist), and so blocks.
    fn enlist_async(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(ready(self.enlist()))
    }
}

impl<E: Enlister + ?Sized> Enlister for std::sync::Arc<E> {
    fn name(&self) -> &str {
        (**self).name()
    }

    fn enlist(&self) -> Result<()> {
        (**self).enlist()
    }

    fn enlist_async(&self) -> BoxFuture<'_, Result<()>> {
        (**self).enlist_async()
    }
}
