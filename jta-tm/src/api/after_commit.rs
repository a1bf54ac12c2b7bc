//! Running something only once the caller's transaction has committed.

use jta_api::{Error, Receipt, Result};

use super::manager::Manager;
use crate::transaction::Action;

/// Acting on a commit.
impl Manager {
    /// Has `action` run with the [`Receipt`] once the caller's transaction has committed. Use it for
    /// what cannot be taken back, such as sending a mail.
    ///
    /// ```
    /// use jta_tm::Error;
    ///
    /// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
    /// let (outbox, sent) = std::sync::mpsc::channel();
    /// tm.run(|| {
    ///     tm.after_commit(move |_receipt| outbox.send("thank you").unwrap())?;
    ///     assert!(sent.try_recv().is_err());
    ///     Ok::<_, Error>(())
    /// })?;
    /// assert_eq!(sent.try_recv(), Ok("thank you"));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// Actions run in order, outside any transaction, after the synchronizations and before the
    /// commit returns. So one that a joined scope adds waits for the outer scope. A panic in one is
    /// logged, and changes nothing.
    ///
    /// An action is dropped unrun after a rollback, a heuristic or unknown outcome, or the undoing
    /// of the [nested scope](crate::Scope#nested-scopes) that added it. So is one of an imported
    /// transaction that votes read-only, which never learns the outcome. It lives in memory, and a
    /// crash loses it: send what must not be lost through a queue that is in the transaction.
    ///
    /// # Errors
    /// `IllegalState` if the caller has no transaction, or one that is completing; `Rollback` if it
    /// can only roll back; `System` past the limit of synchronizations.
    #[doc(alias = "afterCommit", alias = "on_commit")]
    pub fn after_commit(&self, action: impl FnOnce(Receipt) + Send + 'static) -> Result<()> {
        self.add_action(Action::Blocking(Box::new(action)))
    }

    /// Like [`after_commit`](Self::after_commit), for a future. It runs to its end even if the task
    /// that commits is dropped. Needs the `tokio` feature.
    ///
    /// # Errors
    /// As for [`after_commit`](Self::after_commit).
    #[cfg(feature = "tokio")]
    pub fn after_commit_async<F: Future<Output = ()> + Send + 'static>(
        &self,
        action: impl FnOnce(Receipt) -> F + Send + 'static,
    ) -> Result<()> {
        let runtime = crate::platform::Runtime::current();
        self.add_action(Action::Async(Box::new(|receipt| Box::pin(action(receipt))), runtime))
    }

    fn add_action(&self, action: Action) -> Result<()> {
        let transaction = self.coordinator().context().transaction();
        transaction.ok_or_else(Error::no_transaction)?.add_action(action)
    }
}
