mod mysql;
mod postgres;

use std::collections::HashSet;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use jta_xa::{BoxFuture, Characteristics, LockOwner, LockWait, XaCode, XaResult, Xid};

use crate::branch::Local;
use crate::calls::Calls;
use crate::{Failure, IsolationLevel, Options, Rows, Server};

pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<T, Failure>>;

/// A session that takes SQL, whatever its driver.
pub(crate) trait Sql: Send {
    fn run<'a>(&'a mut self, sql: &'a str) -> Answer<'a, Rows>;
}

/// What a session learns when it opens.
#[derive(Debug, Clone)]
pub(crate) struct Facts {
    pub(crate) identity: String,
    /// Who a new session is: PostgreSQL's `session_user`, or MySQL's `CURRENT_ROLE()`.
    pub(crate) account: String,
    /// The server lets a session choose its TCP keepalive, and nobody has configured it.
    pub(crate) sets_keepalive: bool,
    pub(crate) isolation_level: Option<IsolationLevel>,
    /// Set if the session is reached through a pooler.
    pub(crate) pooler: Option<Pooler>,
    pub(crate) replica: bool,
    /// Transactions are read-only unless they ask, and a branch must not override that.
    pub(crate) read_only: bool,
    /// Names this session to [`Dialect::kill`], and no other that the server ever had or will have.
    pub(crate) handle: String,
    /// Name the server and this session in a [`LockWait`].
    pub(crate) server: u64,
    pub(crate) session_id: u64,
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

/// A proxy such as PgBouncer, which may give each transaction another session of the server, and
/// that session to another client afterwards.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pooler {
    /// The server can watch a session's socket while a statement runs.
    pub(crate) watches_socket: bool,
}

/// A branch's transaction in the session that a pooler has given it.
#[derive(Debug, Clone)]
pub(crate) struct PooledTransaction {
    /// Names the session to [`Dialect::kill`], for as long as it is in this transaction.
    pub(crate) handle: String,
    /// A pooler outlives a restart of its server, so the server is named anew too.
    pub(crate) session: LockOwner,
    /// The role that the session had before, as a literal.
    pub(crate) role: String,
}

/// How an ended branch is to vote.
#[derive(Debug)]
pub(crate) enum Plan {
    /// It is proven to have done nothing.
    ReadOnly,
    /// It is prepared, after these statements.
    Prepare(String),
}

/// A session's guard against writes that would commit outside its branch, should the branch end
/// without the adapter's knowing.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Safeguard {
    pub(crate) active: bool,
    /// The application has used the session in a way that could end a branch unseen.
    pub(crate) needed: bool,
}

/// What the other sessions of the server, which could commit a marker, are doing.
pub(crate) struct Activity {
    /// The server's clock, in seconds since 1970.
    pub(crate) now: i64,
    /// The age in seconds of the oldest open transaction, or the longest silence of a session. No
    /// branch that has ended, and may still commit, is older.
    pub(crate) oldest_branch: i64,
    /// By how many seconds a later look may find one of these branches to have begun after `now`.
    pub(crate) margin: i64,
    /// The ids of the sessions that are running a message.
    pub(crate) busy: HashSet<u64>,
}

impl Activity {
    /// The margin where nothing rules out a jump of the server's clock.
    pub(crate) const CLOCK_JUMP: i64 = 3600;
}

/// What an error means, whichever server sent it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The server has rolled the transaction back, or will accept nothing else.
    RolledBack(XaCode),
    /// A statement lost to other work, as when a lock was not granted in time.
    Conflict,
    /// An earlier error has aborted the transaction.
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
    /// A commit had prepared the branch and then failed. It is rolled back, but a crash may bring it
    /// back.
    RolledBackAfterPrepare,
    /// The session no longer has the branch, which may have committed.
    Gone,
}

/// What the server says of a branch whose session was lent to the application.
#[derive(Debug)]
pub(crate) enum AfterLoan {
    /// It can go on. Its last statement may have lost to other work.
    Intact(Option<Failure>),
    /// An error has aborted it, until it returns to a savepoint.
    Aborted,
    /// It can only roll back.
    Failed(Failure),
    /// The session has left it, and may have committed its work or other work since.
    Ended,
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

    /// Whether every error aborts a transaction, until it returns to a savepoint.
    fn errors_abort(&self) -> bool;

    /// Whether the server can name this branch.
    fn accepts(&self, xid: &Xid) -> bool;

    /// Readies a free session for a branch. Returns whether the safeguard is up now.
    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        xid: &'a Xid,
        safeguard: Safeguard,
        declared: Characteristics,
    ) -> BoxFuture<'a, XaResult<bool>>;

    /// Puts the safeguard up inside a branch, if `start` may leave it down.
    fn safeguard(&self) -> Option<&'static str>;

    /// Takes the safeguard down for local work, if it outlasts a branch.
    fn lift_safeguard(&self) -> Option<&'static str>;

    /// Whether `start` leaves it to [`begin`](Self::begin) to open the transaction.
    fn begins_late(&self) -> bool;

    /// What must precede the branch's first statement, unless `start` has begun it.
    fn begin(&self, facts: &Facts, serial: u64, declared: Characteristics) -> Option<String>;

    /// Makes a read-only branch take its snapshot, unless [`begin`](Self::begin) has.
    fn open_snapshot<'a>(&self, _sql: &'a mut dyn Sql, _facts: &'a Facts) -> Answer<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    /// What must follow [`prepare`](Self::prepare), with its `;`, so that the characteristics of
    /// the branch do not reach the session's next transaction.
    fn forget_characteristics(&self) -> &'static str {
        ""
    }

    /// Like [`commit`](Self::commit), for a branch that cannot have written.
    fn commit_read_only(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard) -> String {
        self.commit(facts, xid, safeguard, "")
    }

    /// Begins a transaction that keeps others from adding a marker. The server ends the session
    /// once it has been idle for `limit`.
    fn hold_markers(&self, facts: &Facts, limit: Duration) -> String;

    /// Reads the answer to [`begin`](Self::begin) behind a pooler.
    fn pooled_transaction(&self, _answer: Rows) -> Result<Option<PooledTransaction>, Failure> {
        Ok(None)
    }

    /// What begins a local transaction.
    fn begin_local(&self, facts: &Facts) -> String;

    /// What rolls a local transaction back, whatever the application has set.
    fn rollback(&self) -> &'static str;

    /// Asks the server whether a session without a branch is in auto-commit.
    fn local_state<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, Local>;

    /// Makes a session as new, after the driver has done its part. Returns whether it could.
    fn reset<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, bool>;

    /// Finds out how a branch that has run statements must vote. `calls` is what they called, unless
    /// one of them plainly writes.
    fn plan_vote<'a>(
        &self,
        _sql: &'a mut dyn Sql,
        _calls: Option<Calls>,
        _pooled: Option<PooledTransaction>,
    ) -> Answer<'a, Plan> {
        Box::pin(async { Ok(Plan::Prepare(String::new())) })
    }

    /// What must precede [`commit`](Self::commit) behind a pooler.
    fn before_pooled_commit(&self, _pooled: &PooledTransaction) -> String {
        String::new()
    }

    /// Proves that the branch is alive and prepares it, in one message.
    fn prepare(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard) -> String;

    /// Fails if the `answer` to [`prepare`](Self::prepare) says that a crash would lose the vote.
    fn check_vote(&self, _answer: &Rows) -> Result<(), Failure> {
        Ok(())
    }

    /// Proves that the branch is alive, runs `last`, and commits durably, in one message.
    fn commit(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard, last: &str) -> String;

    /// Rolls an unprepared branch back, from any state, and leaves the session free.
    /// `failure` is that of its vote or commit, if one was sent.
    fn undo<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        branch: (&'a Xid, u64),
        failure: Option<&'a Failure>,
    ) -> Answer<'a, Undone>;

    /// The error of the session's last statement, if the server keeps that.
    fn last_error<'a>(&self, _sql: &'a mut dyn Sql) -> Answer<'a, Option<Failure>> {
        Box::pin(async { Ok(None) })
    }

    /// Readies a branch for SQL that we will not see, safeguard included. Returns a query for another
    /// session, which gives a row if this one has left the branch.
    fn begin_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        xid: &'a Xid,
    ) -> Answer<'a, String>;

    /// Sets the savepoint of [`begin_loan`](Self::begin_loan) anew, unless a savepoint replaces an
    /// older one of its name.
    fn renew_loan(&self) -> Option<&'static str> {
        None
    }

    /// Undoes [`begin_loan`](Self::begin_loan). An answer counts only if it has `nonce`.
    fn end_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        xid: &'a Xid,
        nonce: &'a str,
    ) -> Answer<'a, AfterLoan>;

    /// Gives the session the role that may finish a prepared branch. Returns the statement that
    /// undoes that, if it has changed anything.
    fn become_owner<'a>(
        &self,
        _sql: &'a mut dyn Sql,
        _facts: &'a Facts,
        _xid: &'a Xid,
    ) -> Answer<'a, Option<String>> {
        Box::pin(async { Ok(None) })
    }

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

    fn activity<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Activity>;

    /// Who waits for whom, or `None` if the server has no fresh answer.
    fn lock_waits<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
    ) -> Answer<'a, Option<Vec<LockWait>>>;

    /// The privileges that [`lock_waits`](Self::lock_waits) takes.
    fn wait_privileges(&self, facts: &Facts) -> &'static str;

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

/// Fails unless the driver gives the answer to this very message.
pub(crate) async fn echo(sql: &mut dyn Sql, nonce: &str) -> Result<(), Failure> {
    expect_echo(sql.run(&format!("SELECT '{nonce}' LIMIT 1")).await?, nonce)
}

fn expect_echo(rows: Rows, nonce: &str) -> Result<(), Failure> {
    if last_row(rows)? == [nonce] { Ok(()) } else { Err(malformed()) }
}

/// The values of the last row, as text.
fn last_row<const N: usize>(mut rows: Rows) -> Result<[String; N], Failure> {
    let row = <[_; N]>::try_from(rows.pop().ok_or_else(malformed)?).map_err(|_| malformed())?;
    Ok(row.map(|value| String::from_utf8_lossy(&value).into_owned()))
}

pub(crate) fn number<T: FromStr>(value: impl AsRef<[u8]>) -> Result<T, Failure> {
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
