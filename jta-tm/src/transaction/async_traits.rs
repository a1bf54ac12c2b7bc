//! A transaction as async code sees it.

use std::sync::Arc;

use jta_api::{AsyncSynchronization, AsyncTransaction, BoxFuture, Receipt, Result};
use jta_xa::{AsyncXaResource, Flags};

use super::result::CompletionResult;
use super::synchronizations::{Callback, Kind};
use super::tx::Tx;
use crate::io::{Caller, Resource, Unstoppable};
use crate::platform::Runtime;
use crate::protocol::Intent;

impl Tx {
    /// Ends it for a task. If the task lets go, the executor finishes the completion.
    pub(crate) async fn end_async(&self, intent: Intent) -> Result<CompletionResult> {
        self.check_own()?;
        let context = self.coordinator().context();
        let released = context.release(self);
        let result = match self.shared() {
            Some(transaction) => {
                let rest =
                    Box::pin(async move { transaction.complete(intent, Caller::Task).await });
                Unstoppable::new(&self.io().platform, rest).await
            }
            // It is over, so there is only an answer to give.
            None => Box::pin(self.complete(intent, Caller::Task)).await,
        };
        result.inspect_err(|_| context.restore(released))
    }
}

impl AsyncTransaction for Tx {
    fn commit_async(&self) -> BoxFuture<'_, Result<Receipt>> {
        Box::pin(async {
            self.check_caller_may_end(Intent::Commit)?;
            self.end_async(Intent::Commit).await?.into_commit()
        })
    }

    fn rollback_async(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            self.check_caller_may_end(Intent::Rollback)?;
            self.end_async(Intent::Rollback).await?.into_rollback()
        })
    }

    fn enlist_async_resource<'a>(
        &'a self,
        name: &'a str,
        resource: Arc<dyn AsyncXaResource>,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async {
            self.enlist(name, Resource::from_async(resource, Runtime::current()), Caller::Task)
                .await
        })
    }

    fn delist_async_resource<'a>(
        &'a self,
        resource: &'a dyn AsyncXaResource,
        flags: Flags,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(self.delist(std::ptr::from_ref(resource).addr(), flags, Caller::Task))
    }

    fn register_async_synchronization(
        &self,
        synchronization: Arc<dyn AsyncSynchronization>,
    ) -> Result<()> {
        self.register(Kind::Ordinary, Callback::Async(synchronization, Runtime::current()))
    }

    fn register_interposed_async_synchronization(
        &self,
        synchronization: Arc<dyn AsyncSynchronization>,
    ) -> Result<()> {
        self.register(Kind::Interposed, Callback::Async(synchronization, Runtime::current()))
    }
}
