//! What the clones of a pool share, for both kinds of pool, and the check behind each client.

use std::fmt;
use std::sync::Arc;

use jta_api::{Cause, Error, ErrorKind, Result, Status, Synchronization, Transaction};
use jta_xa::{Gate, TransactionId, XaCode, XaError, XaResult};

use crate::Stats;
use crate::blocked::LocalStatement;
use crate::borrow::Borrow;
use crate::builder::Settings;
use crate::connections::Connections;
use crate::enlistment::Enlistments;
use crate::mode::Mode;
use crate::setup::Hook;

pub(crate) struct Shared<M: Mode> {
    pub(crate) name: String,
    pub(crate) mode: M,
    pub(crate) connections: Arc<Connections<M>>,
    enlistments: Arc<Enlistments<M>>,
}

impl<M: Mode> Shared<M> {
    pub(crate) fn new(
        name: &str,
        mode: M,
        settings: Settings,
        hook: Option<Arc<Hook<M::Client>>>,
    ) -> Arc<Self> {
        let (connections, enlistments) = (Connections::new(settings, hook), Enlistments::new());
        Arc::new(Self { name: name.to_owned(), mode, connections, enlistments })
    }

    pub(crate) fn stats(&self) -> Stats {
        self.connections.stats()
    }

    pub(crate) async fn get(self: &Arc<Self>) -> Result<M::Client> {
        self.check_process()?;
        let transaction = self.mode.transaction()?;
        let transaction = transaction.as_deref();
        let borrow = Borrow::new(self, transaction);
        let pool = Arc::clone(self);

        let Some(transaction) = transaction else {
            let checkout = borrow.check_out().await?;
            let connection = Arc::clone(&checkout.connection);
            let statement = LocalStatement::default();
            let gate = Gate::new(move || {
                // This takes all of the checkout, and so keeps it until the client is dropped.
                let held = &checkout;
                pool.check_client(None)?;
                statement.begin(&pool.mode, &pool.name, &held.connection);
                Ok(())
            });
            return Ok(M::client(&connection, gate));
        };

        let enlistment = match self.enlistments.of(transaction) {
            Ok(Some(enlistment)) if transaction.status().is_open() => enlistment,
            Err(error) if transaction.status().is_open() => return Err(error),
            _ => return Err(self.too_late(transaction)),
        };
        let connection = borrow.enlist(transaction, &enlistment).await?;
        // If the transaction ends just now, the adapter takes this for a local client. The gate
        // then keeps it from running any statement.
        let held = Arc::clone(&enlistment);
        Ok(M::client(connection, Gate::new(move || pool.check_client(Some(&held.transaction)))))
    }

    /// Refuses a forked child. It takes no lock, because the child may have inherited one as taken.
    fn check_process(&self) -> Result<()> {
        let Some(parent) = self.connections.permits.inherited_from() else { return Ok(()) };
        let message = format!(
            "pool {:?} belongs to process {parent}, and a forked child cannot share its \
             connections; make a new manager and new pools after the fork",
            self.name
        );
        Err(Error::new(ErrorKind::IllegalState, message))
    }

    /// The check before each statement of a client that was borrowed in `owner`, or in none.
    fn check_client(&self, owner: Option<&TransactionId>) -> XaResult<()> {
        self.check_process().map_err(|error| XaError::new(XaCode::PROTO, error))?;
        let current =
            self.mode.transaction().map_err(|error| XaError::new(XaCode::PROTO, error))?;
        let reason = match (owner, current) {
            (None, None) => return Ok(()),
            (Some(owner), Some(current)) if current.id() == *owner => {
                let code = match current.status() {
                    status if status.is_open() => return Ok(()),
                    Status::RollingBack | Status::RolledBack => XaCode::RB_ROLLBACK,
                    _ => XaCode::PROTO,
                };
                let error = self.too_late(&*current);
                let code = match error.cause() {
                    Some(Cause::Timeout) => XaCode::RB_TIMEOUT,
                    Some(Cause::Deadlock) => XaCode::RB_DEADLOCK,
                    _ => code,
                };
                return Err(XaError::new(code, error));
            }
            (Some(owner), Some(current)) => {
                format!("in transaction {owner}, but the caller is in transaction {}", current.id())
            }
            (Some(owner), None) => format!(
                "in transaction {owner}, which has ended, is suspended, or is not this thread's or \
                 task's"
            ),
            (None, Some(current)) => {
                format!("outside any transaction, and cannot work in transaction {}", current.id())
            }
        };
        let name = &self.name;
        let message =
            format!("this connection of pool {name:?} was borrowed {reason}; borrow again");
        Err(XaError::new(XaCode::PROTO, message))
    }

    /// The error for a transaction that is no longer active.
    pub(crate) fn too_late(&self, transaction: &M::Transaction) -> Error {
        struct Nothing;
        impl Synchronization for Nothing {}

        let status = transaction.status();
        let kind = match status {
            Status::MarkedRollback | Status::RollingBack | Status::RolledBack => {
                ErrorKind::Rollback
            }
            _ => ErrorKind::IllegalState,
        };
        let message =
            format!("pool {:?} takes no work for a transaction that is {status}", self.name);
        // Only the manager knows the reason, such as a timeout, and gives it when it refuses a call.
        match transaction.register_synchronization(Arc::new(Nothing)) {
            Err(refusal) if refusal.cause() == Some(Cause::Timeout) => {
                let message = format!(
                    "the transaction timed out, so pool {:?} takes no work for it",
                    self.name
                );
                Error::new(kind, message)
                    .with_cause(Cause::Timeout)
                    .with_transaction(transaction.id())
            }
            Err(refusal) if refusal.cause().is_some() => refusal.with_context(kind, &message),
            _ => Error::new(kind, message).with_transaction(transaction.id()),
        }
    }
}

/// Leaves out the data source, which may know a password.
impl<M: Mode> fmt::Debug for Shared<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, {:?}, {:?}", self.name, self.connections.settings, self.stats())
    }
}
