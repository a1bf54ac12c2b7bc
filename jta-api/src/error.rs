use std::fmt;
use std::sync::Arc;

use jta_xa::{BoxError, TransactionId, XaError};

/// The result of a call to a manager or a transaction.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] means for the transaction. Each Java exception has its kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The transaction rolled back instead of committing, or can only roll back.
    #[doc(alias = "RollbackException")]
    Rollback,
    /// Resources ended their branches by themselves: some work committed and some did not.
    #[doc(alias = "HeuristicMixedException")]
    HeuristicMixed,
    /// The decision was to commit, but every resource rolled back by itself.
    #[doc(alias = "HeuristicRollbackException")]
    HeuristicRollback,
    /// The decision was to roll back, but every resource committed by itself.
    #[doc(alias = "HeuristicCommitException")]
    HeuristicCommit,
    /// The work may or may not have committed. Find out before running it again.
    OutcomeUnknown,
    /// The transaction cannot be used here: it is over, or belongs to another manager.
    #[doc(alias = "InvalidTransactionException")]
    InvalidTransaction,
    /// The manager does not do this, such as nesting one transaction in another.
    #[doc(alias = "NotSupportedException")]
    NotSupported,
    /// The work demands a transaction, and the caller has none.
    #[doc(alias = "TransactionRequiredException")]
    TransactionRequired,
    /// The work was not run, because the caller's transaction has rolled back or must.
    #[doc(alias = "TransactionRolledbackException")]
    TransactionRolledBack,
    /// The call is not allowed in this state, and changed nothing.
    #[doc(alias = "IllegalStateException")]
    IllegalState,
    /// It is not for the caller to end this transaction.
    #[doc(alias = "SecurityException")]
    Security,
    /// An argument is wrong, and the call changed nothing.
    #[doc(alias = "IllegalArgumentException")]
    InvalidArgument,
    /// The manager, its log or a resource failed. [`Error::cause`] tells which.
    #[doc(alias = "SystemException")]
    System,
}

/// What first went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The application marked the transaction for rollback, or rolled it back.
    Application,
    /// Time ran out.
    Timeout,
    /// A before-completion callback failed or panicked. [`Error::get_ref`] has its error.
    Synchronization,
    /// A resource failed or refused. [`Error::faults`] names it.
    Resource,
    /// The resource is not registered for recovery.
    Unregistered,
    /// The log failed or refused. [`Error::get_ref`] has its error.
    Log,
    /// A documented limit was reached.
    Limit,
    /// The manager is draining, or has shut down.
    Shutdown,
    /// The manager chose the transaction to end a deadlock. The message shows the cycle.
    Deadlock,
}

/// One resource's part in an [`Error`].
#[derive(Debug, Clone)]
pub struct Fault {
    resource: String,
    error: XaError,
}

impl Fault {
    /// The fault of the resource that is registered under this name.
    pub fn new(resource: impl Into<String>, error: XaError) -> Self {
        Self { resource: resource.into(), error }
    }

    /// The resource's registered name.
    pub fn resource(&self) -> &str {
        &self.resource
    }

    /// What it answered.
    pub fn error(&self) -> &XaError {
        &self.error
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "resource {:?}: {}", self.resource, self.error)
    }
}

/// Why a call failed: its [kind](Self::kind), the [transaction](Self::transaction), the
/// [resources at fault](Self::faults), and [whether the work may run again](Self::is_retry_safe).
/// Its message holds all of that.
#[derive(Debug, Clone)]
pub struct Error(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    transaction: Option<TransactionId>,
    cause: Option<Cause>,
    faults: Vec<Fault>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error of this kind. Managers and libraries add what they know with the `with_` methods.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            transaction: None,
            cause: None,
            faults: Vec::new(),
            source: None,
        }))
    }

    /// The [`IllegalState`](ErrorKind::IllegalState) error of a caller that has no transaction.
    pub fn no_transaction() -> Self {
        Self::new(ErrorKind::IllegalState, "the calling thread or task has no transaction")
    }

    /// Names the transaction.
    #[must_use]
    pub fn with_transaction(mut self, transaction: TransactionId) -> Self {
        self.0.transaction = Some(transaction);
        self
    }

    /// Says what first went wrong.
    #[must_use]
    pub fn with_cause(mut self, cause: Cause) -> Self {
        self.0.cause = Some(cause);
        self
    }

    /// Adds a resource at fault.
    #[must_use]
    pub fn with_fault(mut self, fault: Fault) -> Self {
        self.0.faults.push(fault);
        self
    }

    /// Keeps the error of the log or the callback that lies behind this one.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.0.source = Some(Arc::from(source.into()));
        self
    }

    /// Gives the error another kind and puts `message` before its own, keeping all else.
    #[must_use]
    pub fn with_context(mut self, kind: ErrorKind, message: &str) -> Self {
        self.0.kind = kind;
        self.0.message = format!("{message}: {}", self.0.message);
        self
    }

    /// What the error means for the transaction.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The transaction that it is about, if any.
    pub fn transaction(&self) -> Option<TransactionId> {
        self.0.transaction
    }

    /// What first went wrong, if it was more than a wrong call.
    pub fn cause(&self) -> Option<Cause> {
        self.0.cause
    }

    /// The resources at fault, with their answers.
    pub fn faults(&self) -> &[Fault] {
        &self.0.faults
    }

    /// The error that was given to [`with_source`](Self::with_source), for downcasting.
    pub fn get_ref(&self) -> Option<&(dyn std::error::Error + Send + Sync + 'static)> {
        self.0.source.as_deref()
    }

    /// Whether it is certain that none of the transaction's work has committed or ever will, so
    /// that running it again cannot do it twice.
    pub fn is_retry_safe(&self) -> bool {
        use ErrorKind::{HeuristicRollback, Rollback, TransactionRolledBack};
        matches!(self.0.kind, Rollback | TransactionRolledBack | HeuristicRollback)
    }

    /// Whether the transaction rolled back because it lost to other work, in a deadlock or a
    /// serialization failure. Running it again is safe, and may well succeed.
    pub fn is_transient(&self) -> bool {
        self.0.kind == ErrorKind::Rollback
            && self.0.faults.iter().any(|fault| fault.error.code().is_transient())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        if let Some(source) = &self.0.source {
            write!(f, ": {source}")?;
        }
        for fault in &self.0.faults {
            write!(f, "; {fault}")?;
        }
        match &self.0.transaction {
            Some(transaction) => write!(f, " [transaction {transaction}]"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    // The source and the faults are part of the message, so the chain goes on behind them.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match &self.0.source {
            Some(source) => source.source(),
            None => self.0.faults.first()?.error.source(),
        }
    }
}
