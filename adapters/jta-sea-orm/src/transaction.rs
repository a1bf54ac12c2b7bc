use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use jta_sql::{IsolationLevel, NestedTransaction};
use jta_sqlx::jta_xa::{XaCode, XaError};
use sea_orm::{AccessMode, DbBackend, DbErr, TransactionError, TransactionSession};

use crate::client::Client;
use crate::error::control_error;
use crate::traits::connection_traits;

/// A client, and its open transactions from the outermost on. In SeaORM an inner transaction does
/// not borrow the outer one, so it may outlive that.
#[derive(Debug)]
pub(crate) struct Stack {
    pub(crate) client: Client,
    open: Mutex<Vec<(u64, NestedTransaction)>>,
}

impl Stack {
    pub(crate) fn new(client: Client) -> Arc<Self> {
        Arc::new(Self { client, open: Mutex::default() })
    }

    fn open(&self) -> MutexGuard<'_, Vec<(u64, NestedTransaction)>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Refuses work that is meant to be outside the transactions, and would be undone with them.
    pub(crate) fn check_empty(&self) -> Result<(), DbErr> {
        let text = "this connection has one client, and a transaction is open on it: use that \
                    transaction, or make the connection from a pool";
        if self.open().is_empty() { Ok(()) } else { Err(misuse(text)) }
    }

    pub(crate) async fn begin(
        self: Arc<Self>,
        level: Option<sea_orm::IsolationLevel>,
        access: Option<AccessMode>,
    ) -> Result<DatabaseTransaction, DbErr> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let level = level.map(|level| match level {
            sea_orm::IsolationLevel::ReadUncommitted => IsolationLevel::ReadUncommitted,
            sea_orm::IsolationLevel::ReadCommitted => IsolationLevel::ReadCommitted,
            sea_orm::IsolationLevel::RepeatableRead => IsolationLevel::RepeatableRead,
            sea_orm::IsolationLevel::Serializable => IsolationLevel::Serializable,
        });
        let read_only = access.map(|access| access == AccessMode::ReadOnly);
        let begun = self.client.begin(level, read_only).await.map_err(control_error)?;
        let number = NEXT.fetch_add(1, Relaxed);
        self.open().push((number, begun));
        Ok(DatabaseTransaction { stack: self, number })
    }

    /// Takes a transaction off the stack, and rolls back those inside it. Also tells whether there
    /// were any.
    fn take(&self, number: u64) -> Option<(NestedTransaction, bool)> {
        let mut open = self.open();
        let position = open.iter().position(|(open, _)| *open == number)?;
        let had_inner = open.drain(position + 1..).rev().count() > 0;
        open.pop().map(|(_, transaction)| (transaction, had_inner))
    }
}

/// Stands in for SeaORM's [`DatabaseTransaction`](sea_orm::DatabaseTransaction). It is a savepoint
/// inside a global transaction or another `DatabaseTransaction`, and otherwise a transaction in this
/// database alone. Dropping it rolls its work back.
#[derive(Debug)]
#[must_use = "dropping a transaction rolls it back"]
pub struct DatabaseTransaction {
    stack: Arc<Stack>,
    number: u64,
}

fn misuse(text: &'static str) -> DbErr {
    control_error(XaError::new(XaCode::PROTO, text))
}

fn outlived() -> DbErr {
    misuse("the transaction was rolled back when the one around it ended")
}

impl DatabaseTransaction {
    /// Commits. Inside a global transaction that releases the savepoint, and the work commits with
    /// the whole. Cancelling may close the connection, and outside a global transaction the work may
    /// then have committed.
    ///
    /// # Errors
    /// If the work is rolled back instead, as after a failed statement on PostgreSQL or while an inner
    /// transaction is open; or if the connection is lost.
    pub async fn commit(self) -> Result<(), DbErr> {
        match self.stack.take(self.number).ok_or_else(outlived)? {
            (transaction, false) => transaction.commit().await.map_err(control_error),
            _ => Err(misuse("a transaction inside this one was still open, so both rolled back")),
        }
    }

    /// Rolls back, also if cancelled.
    ///
    /// # Errors
    /// If the connection is lost, or the global transaction can now only roll back as a whole.
    pub async fn rollback(self) -> Result<(), DbErr> {
        let Some((transaction, _)) = self.stack.take(self.number) else { return Ok(()) };
        transaction.rollback().await.map_err(control_error)
    }

    /// Commits after a closure's success, and rolls back after its failure.
    pub(crate) async fn conclude<T, E>(
        self,
        result: Result<T, E>,
    ) -> Result<T, TransactionError<E>> {
        match result {
            Ok(value) => self.commit().await.map(|()| value).map_err(TransactionError::Connection),
            Err(error) => {
                // If this fails, nothing can commit the work, and the closure's error says more.
                let _ = self.rollback().await;
                Err(TransactionError::Transaction(error))
            }
        }
    }

    fn get_database_backend(&self) -> DbBackend {
        self.stack.client.backend()
    }

    async fn client(&self) -> Result<Client, DbErr> {
        Ok(self.stack().await?.client.share())
    }

    async fn stack(&self) -> Result<Arc<Stack>, DbErr> {
        let is_open = self.stack.open().iter().any(|(open, _)| *open == self.number);
        if is_open { Ok(Arc::clone(&self.stack)) } else { Err(outlived()) }
    }
}

connection_traits!(DatabaseTransaction);

#[async_trait]
impl TransactionSession for DatabaseTransaction {
    async fn commit(self) -> Result<(), DbErr> {
        Self::commit(self).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Self::rollback(self).await
    }
}

impl Drop for DatabaseTransaction {
    fn drop(&mut self) {
        drop(self.stack.take(self.number));
    }
}
