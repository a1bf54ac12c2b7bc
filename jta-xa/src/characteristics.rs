use std::fmt;

use crate::{XaCode, XaError};

/// How much of other transactions' work a transaction may see. It displays as its name in SQL.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IsolationLevel {
    /// `READ UNCOMMITTED`.
    ReadUncommitted,
    /// `READ COMMITTED`.
    ReadCommitted,
    /// `REPEATABLE READ`.
    RepeatableRead,
    /// `SERIALIZABLE`.
    Serializable,
}

impl fmt::Display for IsolationLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadUncommitted => "READ UNCOMMITTED",
            Self::ReadCommitted => "READ COMMITTED",
            Self::RepeatableRead => "REPEATABLE READ",
            Self::Serializable => "SERIALIZABLE",
        })
    }
}

/// What a transaction declares at its start, and each of its branches must enforce. The default
/// declares nothing, and leaves each resource to its own settings.
///
/// ```
/// use jta_xa::{Characteristics, IsolationLevel};
///
/// let report = Characteristics::READ_ONLY.with_isolation_level(IsolationLevel::Serializable);
/// assert_eq!(report.to_string(), "ISOLATION LEVEL SERIALIZABLE, READ ONLY");
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Default)]
pub struct Characteristics {
    read_only: bool,
    isolation_level: Option<IsolationLevel>,
}

impl Characteristics {
    /// Read-only, at each resource's own isolation level.
    pub const READ_ONLY: Self = Self { read_only: true, isolation_level: None };

    /// Whether the transaction may not write.
    pub const fn is_read_only(self) -> bool {
        self.read_only
    }

    /// The level of every branch, if one was chosen.
    pub const fn isolation_level(self) -> Option<IsolationLevel> {
        self.isolation_level
    }

    /// Whether nothing is declared.
    pub const fn is_default(self) -> bool {
        !self.read_only && self.isolation_level.is_none()
    }

    /// Sets [`is_read_only`](Self::is_read_only).
    #[must_use]
    pub const fn with_read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Sets [`isolation_level`](Self::isolation_level).
    #[must_use]
    pub const fn with_isolation_level(self, level: IsolationLevel) -> Self {
        Self { isolation_level: Some(level), ..self }
    }

    pub(crate) fn not_enforced(self) -> XaError {
        XaError::new(XaCode::INVAL, format!("it cannot enforce {self}"))
    }
}

/// As SQL's `SET TRANSACTION` takes them. The default is `READ WRITE`.
impl fmt::Display for Characteristics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.isolation_level, self.read_only) {
            (Some(level), true) => write!(f, "ISOLATION LEVEL {level}, READ ONLY"),
            (Some(level), false) => write!(f, "ISOLATION LEVEL {level}"),
            (None, true) => f.write_str("READ ONLY"),
            (None, false) => f.write_str("READ WRITE"),
        }
    }
}

pub(crate) fn no_snapshots() -> XaError {
    XaError::new(XaCode::INVAL, "it cannot open a snapshot")
}
