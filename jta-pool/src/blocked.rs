//! Tells the manager of the waits that only a pool can see, so that it finds the deadlocks which run
//! through them and through a database's locks.

use std::sync::{Arc, Mutex, Weak};

use jta_api::{Borrower, TransactionManager};
use jta_xa::{SessionActivity, TransactionId};

use crate::admission::Queued;
use crate::lock;
use crate::mode::Mode;

impl Borrower for Queued {
    fn waits_for(&self) -> Vec<TransactionId> {
        self.holders()
    }
}

/// A connection that works outside any transaction.
struct Local<M: Mode>(Weak<M::Connection>);

impl<M: Mode> Borrower for Local<M> {
    fn session_activity(&self) -> Option<SessionActivity> {
        M::local_activity(&*self.0.upgrade()?)
    }
}

/// Shows `borrower` to the manager, until the result is dropped.
pub(crate) fn show(
    manager: &dyn TransactionManager,
    pool: &str,
    borrower: impl Borrower + 'static,
) -> Arc<dyn Borrower> {
    let borrower: Arc<dyn Borrower> = Arc::new(borrower);
    manager.note_borrower(pool, Arc::downgrade(&borrower));
    borrower
}

/// The latest statement of a client that was borrowed outside any transaction.
#[derive(Default)]
pub(crate) struct LocalStatement(Mutex<Option<Arc<dyn Borrower>>>);

impl LocalStatement {
    /// Call it before each statement. A client can move, so only the statement's own caller tells
    /// which transactions wait for it.
    pub(crate) fn begin<M: Mode>(&self, mode: &M, pool: &str, connection: &Arc<M::Connection>) {
        let manager = mode.manager();
        let holds_up = !manager.set_aside().is_empty();
        *lock(&self.0) =
            holds_up.then(|| show(manager, pool, Local::<M>(Arc::downgrade(connection))));
    }
}
