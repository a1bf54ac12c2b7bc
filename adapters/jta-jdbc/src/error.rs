use std::fmt;

use jta_xa::{XaCode, XaError};

use crate::frame::Reader;
use crate::secret::Secrets;

/// What kind of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The database or its driver said no.
    Database,
    /// The client may not work now: its transaction is over, suspended or bound to roll back.
    Transaction,
    /// The connection or the JVM failed, or did not answer in time. The connection is closed,
    /// which rolls back what it had not prepared. Outside a transaction, the statement may have
    /// taken effect.
    Connection,
    /// A statement, a parameter or a column cannot be used in this way. The transaction goes on.
    Invalid,
    /// The URL, the driver's class or the installation of Java cannot be used.
    Setup,
}

/// Why a source could not be made, or a call failed. It never holds a password, and control
/// characters from the driver are escaped.
///
/// It is also the cause of this crate's [`XaError`]s: downcast [`XaError::get_ref`] to it.
#[derive(Debug, Clone)]
#[doc(alias = "SQLException")]
pub struct Error(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    sql_state: Option<String>,
    vendor_code: Option<i32>,
    xa_code: Option<XaCode>,
    /// Why the pool's gate refused the statement.
    refusal: Option<XaError>,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The five characters of the driver's SQL state, such as `23505` for a duplicate key.
    #[doc(alias = "getSQLState")]
    pub fn sql_state(&self) -> Option<&str> {
        self.0.sql_state.as_deref()
    }

    /// The database's own number for the error.
    #[doc(alias = "getErrorCode")]
    pub fn vendor_code(&self) -> Option<i32> {
        self.0.vendor_code
    }

    /// What the error means for the transaction: `XA_RB*` if it can only roll back, and
    /// `XAER_RMFAIL` if the outcome of the call is unknown. A statement that failed alone, and
    /// left its transaction as it was, has no code.
    pub fn xa_code(&self) -> Option<XaCode> {
        self.0.xa_code
    }

    /// Whether the work lost to other work, so that a new try may well succeed.
    pub fn is_transient(&self) -> bool {
        self.xa_code().is_some_and(XaCode::is_transient)
    }

    fn new(kind: ErrorKind, xa_code: Option<XaCode>, message: impl fmt::Display) -> Self {
        let message = printable(&message.to_string());
        let (sql_state, vendor_code, refusal) = (None, None, None);
        Self(Box::new(Details { kind, message, sql_state, vendor_code, xa_code, refusal }))
    }

    pub(crate) fn lost(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Connection, Some(XaCode::RM_FAIL), message)
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, None, message)
    }

    pub(crate) fn setup(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Setup, Some(XaCode::RM_ERR), message)
    }

    pub(crate) fn refused(refusal: XaError) -> Self {
        let message = refusal.get_ref().map_or(refusal.to_string(), ToString::to_string);
        let mut error = Self::new(ErrorKind::Transaction, Some(refusal.code()), message);
        error.0.refusal = Some(refusal);
        error
    }

    /// Reads what `Reply.of` in the helper wrote.
    pub(crate) fn read(reply: &mut Reader, secrets: &Secrets) -> Result<Self, Self> {
        let kind = match reply.byte()? {
            0 => ErrorKind::Database,
            1 => ErrorKind::Transaction,
            3 => ErrorKind::Invalid,
            4 => ErrorKind::Setup,
            _ => ErrorKind::Connection,
        };
        let xa_code = Some(reply.int()?).filter(|code| *code != 0).map(XaCode::from_number);
        let (sql_state, vendor_code) = (reply.text()?, reply.int()?);
        let mut error = Self::new(kind, xa_code, secrets.hide(&reply.text()?));
        error.0.sql_state = Some(printable(&sql_state)).filter(|state| !state.is_empty());
        error.0.vendor_code = Some(vendor_code).filter(|code| *code != 0);
        Ok(error)
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// The answer to an XA call. Without a code, nobody knows what the call did.
    pub(crate) fn into_xa(self) -> XaError {
        XaError::new(self.xa_code().unwrap_or(XaCode::RM_FAIL), self)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        self.sql_state().map_or(Ok(()), |state| write!(f, " [SQL state {state}]"))
    }
}

impl std::error::Error for Error {
    // The refusal is the message, so the chain goes on behind it.
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.refusal.as_ref()?.source()
    }
}

/// One line that a terminal shows as it is.
pub(crate) fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.trim_end().chars() {
        match character {
            '\n' | '\t' => line.push(' '),
            _ if character.is_control() => line.extend(character.escape_default()),
            _ => line.push(character),
        }
    }
    line
}
