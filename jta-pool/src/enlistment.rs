//! Which transaction holds which connection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use jta_api::{Result, Transaction};
use jta_xa::TransactionId;
use rustc_hash::FxHashMap;

use crate::connections::Checkout;
use crate::lock;
use crate::mode::Mode;
use crate::turn::Turns;

/// One transaction's connection from one pool. The table owns it until the transaction is over, and
/// each client's gate owns it until the client is dropped. The last of them returns the connection.
pub(crate) struct Enlistment<M: Mode> {
    pub(crate) transaction: TransactionId,
    /// If several borrowers come at once, the one that has the turn checks out and enlists.
    pub(crate) turns: Turns,
    /// Set before enlisting: even if that fails, the manager may call the connection until the end.
    pub(crate) checkout: OnceLock<Checkout<M>>,
    pub(crate) enlisted: OnceLock<()>,
}

pub(crate) struct Enlistments<M: Mode>(Mutex<FxHashMap<TransactionId, Arc<Enlistment<M>>>>);

/// The after-completion callback that takes an enlistment off the table. It does not own the
/// enlistment, because a manager may keep its callbacks for as long as it likes.
pub(crate) struct Release<M: Mode> {
    enlistments: Weak<Enlistments<M>>,
    transaction: TransactionId,
    /// Read and written under the table's lock.
    done: AtomicBool,
}

impl<M: Mode> Enlistments<M> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::default()))
    }

    /// Finds or makes the enlistment of `transaction`. Gives `None` if that has ended meanwhile.
    pub(crate) fn of(
        self: &Arc<Self>,
        transaction: &M::Transaction,
    ) -> Result<Option<Arc<Enlistment<M>>>> {
        let id = transaction.id();
        if let Some(enlistment) = lock(&self.0).get(&id) {
            return Ok(Some(Arc::clone(enlistment)));
        }
        let enlistments = Arc::downgrade(self);
        let release = Arc::new(Release { enlistments, transaction: id, done: false.into() });
        M::on_completion(transaction, Arc::clone(&release))?;
        let new = Arc::new(Enlistment {
            transaction: id,
            turns: Turns::default(),
            checkout: OnceLock::new(),
            enlisted: OnceLock::new(),
        });
        let mut table = lock(&self.0);
        Ok((!release.done.load(Relaxed)).then(|| Arc::clone(table.entry(id).or_insert(new))))
    }
}

impl<M: Mode> Release<M> {
    pub(crate) fn run(&self) {
        let Some(enlistments) = self.enlistments.upgrade() else { return };
        let mut table = lock(&enlistments.0);
        self.done.store(true, Relaxed);
        // Dropped after the lock, because returning a connection may close it.
        let _enlistment = table.remove(&self.transaction);
        drop(table);
    }
}
