use jta_xa::{SessionActivity, TransactionId};

/// What only a pool knows of one of its callers. A manager [asks](crate::TransactionManager::note_borrower)
/// while it looks for a deadlock.
///
/// # Implementors must
///
/// answer at once, from any thread, and only with what is certain at that moment.
pub trait Borrower: Send + Sync {
    /// If the caller waits for a connection, and gets none before one of certain transactions has
    /// ended: those transactions. The default knows of none.
    fn waits_for(&self) -> Vec<TransactionId> {
        Vec::new()
    }

    /// If the caller runs a statement outside any transaction: what its connection is doing. The
    /// default knows of none.
    fn session_activity(&self) -> Option<SessionActivity> {
        None
    }
}
