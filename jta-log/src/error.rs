use std::fmt;
use std::sync::Arc;

use jta_xa::BoxError;

/// What is wrong with a log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LogErrorKind {
    /// There is no log there.
    NotFound,
    /// Another process has it open.
    Locked,
    /// What is there is not a log, or mixes two logs.
    Foreign,
    /// Its contents fail their checks.
    Damaged,
    /// A later release wrote it.
    NewerFormat,
    /// An earlier write failed, so it takes no more until it is opened again.
    Poisoned,
    /// The write would pass a documented limit.
    Limit,
    /// The transaction's incarnation is no longer this instance's to write for.
    Fenced,
    /// It has been closed.
    Closed,
    /// A setting, such as its URL, is wrong.
    InvalidSetting,
    /// Its disk or its server failed.
    Io,
    /// This kind of log does not do that.
    NotSupported,
}

/// Why a log could not be opened, read or written.
#[derive(Debug, Clone)]
pub struct LogError {
    kind: LogErrorKind,
    cause: Arc<dyn std::error::Error + Send + Sync>,
}

impl LogError {
    /// An error with a message or another error as its cause. It must hold no password.
    pub fn new(kind: LogErrorKind, cause: impl Into<BoxError>) -> Self {
        Self { kind, cause: Arc::from(cause.into()) }
    }

    /// What is wrong.
    pub fn kind(&self) -> LogErrorKind {
        self.kind
    }
}

impl fmt::Display for LogError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl std::error::Error for LogError {
    // The cause is the message, so the chain goes on behind it.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.source()
    }
}

/// A failed write, and the one thing that the outcome of a transaction hangs on: whether it may
/// have been stored all the same.
#[derive(Debug, Clone, thiserror::Error)]
pub enum WriteError {
    /// Nothing of it was stored, or ever will be.
    #[error(transparent)]
    NotWritten(LogError),
    /// Any of its records may have been stored.
    #[error(transparent)]
    Unknown(LogError),
}

impl WriteError {
    /// What went wrong.
    pub fn error(&self) -> &LogError {
        match self {
            Self::NotWritten(error) | Self::Unknown(error) => error,
        }
    }
}
