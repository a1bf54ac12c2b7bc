//! MariaDB and MySQL.

mod activity;
mod binary_log;
mod durability;
mod loan;
mod metadata_locks;
mod server;
mod session;
mod snapshot;
mod waits;
mod xa;

use std::time::{Duration, SystemTime};

use jta_xa::{BoxFuture, Characteristics, LockWait, XaResult, Xid};

use super::{
    Activity, AfterLoan, Answer, BinaryLog, Cause, Dialect, Facts, Safeguard, Sql, Undone, to_hex,
};
use crate::branch::Local;
use crate::{Failure, Options, Rows};

pub(super) struct MySql;

fn random_name() -> Result<String, Failure> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| Failure::Unfit(format!("no entropy: {error}")))?;
    Ok(to_hex(&bytes))
}

impl Dialect for MySql {
    fn open<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Facts> {
        Box::pin(server::open(sql, options))
    }

    fn faults<'a>(&self, sql: &'a mut dyn Sql, _: &'a Options) -> Answer<'a, Vec<String>> {
        Box::pin(durability::faults(sql))
    }

    fn risks<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<String>> {
        Box::pin(durability::risks(sql))
    }

    fn missing_privileges<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        options: &'a Options,
    ) -> Answer<'a, Vec<String>> {
        Box::pin(durability::missing_privileges(sql, facts, options))
    }

    fn kill<'a>(&self, sql: &'a mut dyn Sql, handle: &'a str) -> Answer<'a, ()> {
        Box::pin(session::kill(sql, handle))
    }

    fn cause(&self, failure: &Failure) -> Cause {
        session::cause(failure)
    }

    fn errors_abort(&self) -> bool {
        false
    }

    fn accepts(&self, xid: &Xid) -> bool {
        xid.format_id() >= 0
    }

    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Facts,
        xid: &'a Xid,
        safeguard: Safeguard,
        declared: Characteristics,
    ) -> BoxFuture<'a, XaResult<bool>> {
        Box::pin(session::start(sql, xid, safeguard, declared))
    }

    fn safeguard(&self) -> Option<&'static str> {
        Some(session::AUTOCOMMIT_OFF)
    }

    fn lift_safeguard(&self) -> Option<&'static str> {
        None
    }

    fn begins_late(&self) -> bool {
        false
    }

    fn begin(&self, _: &Facts, _: u64, _: Characteristics) -> Option<String> {
        None
    }

    fn open_snapshot<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, ()> {
        Box::pin(snapshot::open(sql, facts))
    }

    fn forget_characteristics(&self) -> &'static str {
        ";ROLLBACK AND NO CHAIN NO RELEASE"
    }

    fn commit_read_only(&self, _: &Facts, xid: &Xid, safeguard: Safeguard) -> String {
        session::after_branch(binary_log::commit(BinaryLog::Off, &xa::encode(xid)), safeguard)
    }

    fn hold_markers(&self, facts: &Facts, limit: Duration) -> String {
        snapshot::hold_markers(facts, limit)
    }

    fn begin_local(&self, _: &Facts) -> String {
        // With `sql_mode = ORACLE`, BEGIN opens a block.
        "START TRANSACTION".to_owned()
    }

    fn rollback(&self) -> &'static str {
        session::ROLLBACK
    }

    fn local_state<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, Local> {
        Box::pin(session::local_state(sql, facts))
    }

    fn reset<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, bool> {
        Box::pin(session::reset(sql, facts))
    }

    fn prepare(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard) -> String {
        session::after_branch(xa::prepare(facts, xid), safeguard)
    }

    fn check_vote(&self, answer: &Rows) -> Result<(), Failure> {
        binary_log::check_vote(answer)
    }

    fn commit(&self, facts: &Facts, xid: &Xid, safeguard: Safeguard, last: &str) -> String {
        session::after_branch(xa::commit(facts, xid, last), safeguard)
    }

    fn undo<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Facts,
        (xid, _): (&'a Xid, u64),
        _: Option<&'a Failure>,
    ) -> Answer<'a, Undone> {
        Box::pin(session::undo(sql, xid))
    }

    fn last_error<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Option<Failure>> {
        Box::pin(session::last_error(sql))
    }

    fn begin_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        xid: &'a Xid,
    ) -> Answer<'a, String> {
        Box::pin(loan::begin(sql, facts, xid))
    }

    fn end_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        xid: &'a Xid,
        nonce: &'a str,
    ) -> Answer<'a, AfterLoan> {
        Box::pin(loan::end(sql, xid, nonce))
    }

    fn finish(&self, xid: &Xid, commit: bool) -> String {
        xa::finish(xid, commit)
    }

    fn recover<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<(Xid, Option<SystemTime>)>> {
        Box::pin(xa::recover(sql))
    }

    fn recovery_privileges(&self) -> &'static str {
        "the account needs XA_RECOVER_ADMIN on MySQL, and READ_ONLY ADMIN or CONNECTION_ADMIN \
         while read_only is on"
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        format!("X'{}'", to_hex(bytes))
    }

    fn hex(&self, column: &str) -> String {
        format!("HEX({column})")
    }

    fn transaction(&self, facts: &Facts, statements: &str) -> String {
        format!(
            "SET TRANSACTION ISOLATION LEVEL {};START TRANSACTION READ WRITE;{statements};\
             COMMIT AND NO CHAIN NO RELEASE",
            binary_log::isolation_level(facts)
        )
    }

    fn create_markers(&self, table: &str) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (id varbinary(64) PRIMARY KEY, \
             payload longblob NOT NULL, settled bigint NOT NULL DEFAULT 0) ENGINE=InnoDB"
        )
    }

    fn activity<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Activity> {
        Box::pin(activity::activity(sql))
    }

    fn lock_waits<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
    ) -> Answer<'a, Option<Vec<LockWait>>> {
        Box::pin(waits::lock_waits(sql, facts))
    }

    fn wait_privileges(&self, facts: &Facts) -> &'static str {
        waits::privileges(facts)
    }

    fn on_duplicate_marker(&self) -> &'static str {
        "ON DUPLICATE KEY UPDATE settled = settled + 1"
    }
}
