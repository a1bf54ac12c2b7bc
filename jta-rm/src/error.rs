use std::error::Error;
use std::fmt;

use jta_xa::{BoxError, XaCode, XaError};

/// A failure of a [`Storage`](crate::Storage), which says how much is known about its effect.
///
/// | Constructor | Meaning | What follows |
/// |---|---|---|
/// | [`no_effect`](Self::no_effect) | nothing changed | a statement fails alone; a prepare or one-phase commit becomes a rollback; a prepared branch stays prepared |
/// | [`rollback`](Self::rollback) | nothing changed, and the work is lost | an unprepared branch can only roll back |
/// | [`unknown`](Self::unknown), or `?` on any error | something may have changed | `XAER_RMFAIL`, and the manager [halts](crate::ResourceManager#halting) |
///
/// It does not implement [`Error`], which is what lets `?` convert every type that does.
#[derive(Debug, Clone)]
pub struct StorageError(pub(crate) XaError);

impl StorageError {
    /// The call certainly changed nothing.
    pub fn no_effect(cause: impl Into<BoxError>) -> Self {
        Self(XaError::new(XaCode::RM_ERR, cause))
    }

    /// The call changed nothing that lasts, and the work must roll back. `code` is one of the
    /// `XA_RB*` codes, such as [`XaCode::RB_DEADLOCK`]; any other counts as [`XaCode::RB_OTHER`].
    pub fn rollback(code: XaCode, cause: impl Into<BoxError>) -> Self {
        Self(XaError::new(if code.is_rollback() { code } else { XaCode::RB_OTHER }, cause))
    }

    /// The storage does not do what was asked. Otherwise it is like [`no_effect`](Self::no_effect).
    pub fn not_supported(cause: impl Into<BoxError>) -> Self {
        Self(XaError::new(XaCode::INVAL, cause))
    }

    /// The call may or may not have taken effect, as after a failed flush.
    pub fn unknown(cause: impl Into<BoxError>) -> Self {
        Self(XaError::new(XaCode::RM_FAIL, cause))
    }

    pub(crate) fn is_unknown(&self) -> bool {
        self.0.code() == XaCode::RM_FAIL
    }

    /// The same cause under the code that the failed call must answer with.
    pub(crate) fn answer(self, code: XaCode) -> XaError {
        if self.0.code() == code { self.0 } else { XaError::new(code, self) }
    }
}

impl<E: Error + Send + Sync + 'static> From<E> for StorageError {
    fn from(error: E) -> Self {
        Self::unknown(error)
    }
}

impl From<StorageError> for BoxError {
    fn from(error: StorageError) -> Self {
        Box::new(Cause(error))
    }
}

impl fmt::Display for StorageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.get_ref() {
            Some(cause) => fmt::Display::fmt(cause, f),
            None => self.0.fmt(f),
        }
    }
}

#[derive(Debug)]
struct Cause(StorageError);

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for Cause {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.0.source()
    }
}

pub(crate) fn protocol(message: impl Into<BoxError>) -> XaError {
    XaError::new(XaCode::PROTO, message)
}
