//! The steps of one borrow: wait for a permit, check a connection out, and enlist it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_api::{Cause, Error, ErrorKind, Fault, Result, Status, Transaction};
use jta_xa::{XaCode, XaError};

use crate::admission::{Caller, Deadlock, Permit, State};
use crate::blocked;
use crate::builder::Settings;
use crate::connections::{Checkout, Failure};
use crate::enlistment::Enlistment;
use crate::mode::Mode;
use crate::shared::Shared;

/// How often a waiter looks whether its transaction has ended. A permit wakes it at once.
const TICK: Duration = Duration::from_millis(100);

/// One call of `get`.
pub(crate) struct Borrow<'a, M: Mode> {
    pool: &'a Shared<M>,
    transaction: Option<&'a M::Transaction>,
    began: Instant,
}

impl<'a, M: Mode> Borrow<'a, M> {
    pub(crate) fn new(pool: &'a Shared<M>, transaction: Option<&'a M::Transaction>) -> Self {
        Self { pool, transaction, began: Instant::now() }
    }

    /// Gives the transaction's connection. The first borrower checks it out and enlists it.
    pub(crate) async fn enlist<'e>(
        &self,
        transaction: &M::Transaction,
        enlistment: &'e Enlistment<M>,
    ) -> Result<&'e M::Connection> {
        if let (Some(()), Some(checkout)) = (enlistment.enlisted.get(), enlistment.checkout.get()) {
            return Ok(&checkout.connection);
        }
        // This wait needs no limit of its own: the borrower that has the turn keeps the same one.
        let _turn = loop {
            self.check_active()?;
            match enlistment.turns.try_take() {
                Some(turn) => break turn,
                None => M::pause(|waker| enlistment.turns.poll(waker), TICK).await?,
            }
        };
        let checkout = match enlistment.checkout.get() {
            Some(checkout) => checkout,
            None => {
                let checkout = self.check_out().await?;
                enlistment.checkout.get_or_init(|| checkout)
            }
        };
        if enlistment.enlisted.get().is_none() {
            let connection = Arc::clone(&checkout.connection);
            let deadline = self.pool.connections.enlist_deadline(self.began);
            M::enlist(transaction, &self.pool.name, connection, deadline).await?;
            enlistment.enlisted.get_or_init(|| ());
        }
        Ok(&checkout.connection)
    }

    pub(crate) async fn check_out(&self) -> Result<Checkout<M>> {
        let Shared { name, mode, connections, .. } = self.pool;
        let permit = self.wait_for_permit().await?;
        connections.check_out(permit, mode, self.began).await.map_err(|failure| {
            let (predicate, error) = match failure {
                Failure::Connect(error) => ("cannot connect", error),
                Failure::Hook(error) => ("cannot set up a connection with on_connect", error),
            };
            let fault = Fault::new(name, error);
            self.error(ErrorKind::System, Cause::Resource, predicate).with_fault(fault)
        })
    }

    async fn wait_for_permit(&self) -> Result<Permit> {
        let Shared { name, mode, connections, .. } = self.pool;
        let Settings { max_size, wait_limit, .. } = connections.settings;
        let caller = Caller {
            transaction: self.transaction.map(Transaction::id),
            set_aside: mode.manager().set_aside(),
            context: M::context(),
        };
        let (permit, mut state) = connections.permits.request(caller, self.began);
        let mut shown = None;
        while state == State::Waiting {
            let left = wait_limit.saturating_sub(self.began.elapsed());
            if !left.is_zero() {
                M::pause(|waker| permit.poll(waker), TICK.min(left)).await?;
                self.check_active()?;
            }
            state = permit.review(wait_limit);
            if state == State::Waiting {
                shown.get_or_insert_with(|| blocked::show(mode.manager(), name, permit.queued()));
            }
            if left.is_zero() && state == State::Waiting {
                let predicate = format!(
                    "is exhausted: none of its {max_size} connections came free in {wait_limit:?}"
                );
                return Err(self.error(ErrorKind::System, Cause::Limit, &predicate));
            }
        }
        match state {
            State::Refused(deadlock) => Err(self.lose(&deadlock)),
            _ => Ok(permit),
        }
    }

    /// Makes the error of a deadlock's victim, and tells the manager what is worth running again.
    fn lose(&self, deadlock: &Deadlock) -> Error {
        let Shared { name, mode, connections, .. } = self.pool;
        let predicate = format!(
            "is deadlocked: all its {} connections are held by transactions that wait for one \
             more, under RequiresNew or NotSupported, or from another full pool; raise max_size, \
             or give the inner work a pool of its own",
            connections.settings.max_size
        );
        if deadlock.worth_retrying.is_empty() {
            return self.error(ErrorKind::System, Cause::Limit, &predicate);
        }
        let kind = if self.transaction.is_some() { ErrorKind::Rollback } else { ErrorKind::System };
        let answer = XaError::new(XaCode::RB_DEADLOCK, "running the work again may succeed");
        let error = self.error(kind, Cause::Limit, &predicate).with_fault(Fault::new(name, answer));
        for transaction in &deadlock.worth_retrying {
            mode.manager().note_conflict(transaction, &error);
        }
        // A `Rollback` error promises that the transaction cannot commit.
        match self.transaction {
            Some(transaction) if transaction.set_rollback_only().is_err() => {
                self.pool.too_late(transaction)
            }
            _ => error,
        }
    }

    fn check_active(&self) -> Result<()> {
        match self.transaction {
            Some(transaction) if transaction.status() != Status::Active => {
                Err(self.pool.too_late(transaction))
            }
            _ => Ok(()),
        }
    }

    fn error(&self, kind: ErrorKind, cause: Cause, predicate: &str) -> Error {
        let message = format!("pool {:?} {predicate}", self.pool.name);
        let error = Error::new(kind, message).with_cause(cause);
        match self.transaction {
            Some(transaction) => error.with_transaction(transaction.id()),
            None => error,
        }
    }
}
