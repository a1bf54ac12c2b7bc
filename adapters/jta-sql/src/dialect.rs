mod mysql;
mod postgres;

use std::str::FromStr;
use std::time::SystemTime;

use jta_xa::{BoxFuture, XaCode, XaResult, Xid};

use crate::{Failure, Options, Rows, Server};

pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<T, Failure>>;

/// A session that takes SQL, whatever its driver.
pub(crate) trait Sql: Send {
    fn run<'a>(&'a mut self, sql: &'a str) -> Answer<'a, Rows>;
}

/// What a session learns when it opens.
#[derive(Debug, Clone)]
pub(crate) struct Facts {
    pub(crate) identity: String,
    pub(crate) replica: bool,
    /// Transactions are read-only unless they ask, and a branch must not override that.
    pub(crate) read_only: bool,
    /// Names this session to [`Dialect::kill`], and no other that the server ever had or will have.
    pub(crate) handle: String,
    /// The quoted, qualified name of the table of markers.
    pub(crate) markers: String,
    /// A statement that flushes the server's log, if the rollback of a prepared branch does not.
    pub(crate) flush: Option<String>,
    pub(crate) binary_log: BinaryLog,
    /// The binary log takes statements, and never rows.
    pub(crate) logs_statements: bool,
}

/// Whose binary log a session writes to. It decides which statements are durable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BinaryLog {
    Off,
    MariaDb,
    MySql,
}

/// A session's guard against writes that would commit outside its branch, should the branch end
/// without the adapter's knowing.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Safeguard {
    pub(crate) active: bool,
    /// The application has used the session in a way that could end a branch unseen.
    pub(crate) needed: bool,
}

/// What an error means, whichever server sent it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The server has rolled the transaction back, or will accept nothing else.
    RolledBack(XaCode),
    /// An earlier error has spoilt the transaction.
    Aborted,
    /// The branch's transaction is not the open one.
    Ended,
    Constraint,
    UnknownXid,
    /// Another session is finishing the prepared branch.
    Busy,
    NoTable,
    Denied,
    Other,
}

/// What an attempt to roll an unprepared branch back has found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Undone {
    RolledBack,
    /// The session no longer has the branch, which may have committed.
    Gone,
}

/// The SQL of one family of servers. A prepared branch belongs to no session in any of them.
pub(crate) trait Dialect: Sync {
    /// Sets a new session up.
    fn open<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Facts>;

    /// Lists the settings that make the server unfit, each with its remedy.
    fn faults<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Vec<String>>;

    /// Lists the other settings, and the tables, that can lose acknowledged work.
    fn risks<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<String>>;

    /// Lists what the account lacks to create and use the adapter's tables. Writes nothing.
    fn missing_privileges<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        options: &'a Options,
    ) -> Answer<'a, Vec<String>>;

    /// Ends the session with this handle, if it still exists.
    fn kill<'a>(&self, sql: &'a mut dyn Sql, handle: &'a str) -> Answer<'a, ()>;

    fn cause(&self, failure: &Failure) -> Cause;

    /// Whether every error spoils a transaction, until it returns to a savepoint.
    fn errors_abort(&self) -> bool;

    /// Whether the server can name this branch.
    fn accepts(&self, xid: &Xid) -> bool;

    /// Readies a free session for a branch. Returns whether the fence stands now.
    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        xid: &'a Xid,
        safeguard: Safeguard,
    ) -> BoxFuture<'a, XaResult<bool>>;

    /// Puts the fence up inside a branch, if `start` may leave it down.
    fn safeguard(&self) -> Option<&'static str>;

    /// Takes the fence down for local work, if it outlasts a branch.
    fn lift_safeguard(&self) -> Option<&'static str>;

    /// Whether `start` leaves it to [`begin`](Self::begin) to open the transaction.
    fn begins_late(&self) -> bool;

    /// What must precede the branch's first statement, unless `start` has begun it.
    fn begin(&self, facts: &Facts, serial: u64) -> Option<String>;

    /// Whether the open branch may have changed anything.
    fn may_have_written<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, bool>;

    /// Proves that the branch is alive and prepares it, in one message.
    fn prepare(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard) -> String;

    /// Fails if the `answer` to [`prepare`](Self::prepare) says that a crash would lose the vote.
    fn check_vote(&self, _answer: &Rows) -> Result<(), Failure> {
        Ok(())
    }

    /// Proves that the branch is alive, runs `last`, and commits durably, in one message.
    fn commit(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard, last: &str) -> String;

    /// Rolls an unprepared branch back, from any state, and leaves the session free.
    fn undo<'a>(&self, sql: &'a mut dyn Sql, xid: &'a Xid, serial: u64) -> Answer<'a, Undone>;

    /// Commits a prepared branch or rolls it back.
    fn finish(&self, xid: &Xid, commit: bool) -> String;

    fn recover<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<(Xid, Option<SystemTime>)>>;

    /// The privileges that listing and finishing prepared branches take.
    fn recovery_privileges(&self) -> &'static str;

    fn bytes(&self, bytes: &[u8]) -> String;

    /// An expression for a binary column in hexadecimal.
    fn hex(&self, column: &str) -> String;

    /// Runs `statements` in a durable transaction of their own. Each sees what has committed before it.
    fn transaction(&self, facts: &Facts, statements: &str) -> String;

    fn create_markers(&self, table: &str) -> String;

    /// The clause that turns the insert of a key that exists into an update of `settled`.
    fn on_duplicate_marker(&self) -> &'static str;
}

impl Server {
    pub(crate) fn dialect(self) -> &'static dyn Dialect {
        match self {
            Self::Postgres => &postgres::Postgres,
            Self::MySql => &mysql::MySql,
        }
    }
}

pub(crate) fn malformed() -> Failure {
    Failure::Lost("the server's answer has an unexpected form".to_owned())
}

/// The values of the last row, as text.
fn last_row<const N: usize>(mut rows: Rows) -> Result<[String; N], Failure> {
    let row = <[_; N]>::try_from(rows.pop().ok_or_else(malformed)?).map_err(|_| malformed())?;
    Ok(row.map(|value| String::from_utf8_lossy(&value).into_owned()))
}

fn number<T: FromStr>(value: impl AsRef<[u8]>) -> Result<T, Failure> {
    str::from_utf8(value.as_ref()).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

fn to_hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

pub(crate) fn from_hex(text: &[u8]) -> Result<Vec<u8>, Failure> {
    let digit = |byte: u8| char::from(byte).to_digit(16).ok_or_else(malformed);
    let byte = |pair: &[u8]| match *pair {
        [high, low] => Ok((digit(high)? * 16 + digit(low)?) as u8),
        _ => Err(malformed()),
    };
    text.chunks(2).map(byte).collect()
}
