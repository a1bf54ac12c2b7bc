//! PostgreSQL.

mod activity;
mod durability;
mod loan;
mod read_only;
mod roles;
mod session;
mod waits;

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jta_xa::{BoxFuture, Characteristics, LockWait, XaCode, XaResult, Xid};

use self::session::{ALIVE, ENDED};
use super::{
    Activity, AfterLoan, Answer, Cause, Dialect, Facts, Plan, PooledTransaction, Safeguard, Sql,
    Undone, last_row, malformed, number, to_hex,
};
use crate::branch::Local;
use crate::calls::Calls;
use crate::{Failure, Options, Rows};

const DURABLE: &str = "CASE pg_catalog.current_setting('synchronous_commit') WHEN 'off' \
    THEN pg_catalog.set_config('synchronous_commit', 'on', true) END";

pub(super) struct Postgres;

/// The name of a prepared transaction, as pgjdbc and psycopg write it: at most 189 bytes.
fn encode(xid: &Xid) -> String {
    let transaction = STANDARD.encode(xid.global_transaction_id());
    format!("{}_{transaction}_{}", xid.format_id(), STANDARD.encode(xid.branch_qualifier()))
}

/// The XID that [`encode`] turns into exactly this name.
fn decode(name: &[u8]) -> Option<Xid> {
    let name = str::from_utf8(name).ok()?;
    let (format_id, rest) = name.split_once('_')?;
    let (transaction, qualifier) = rest.split_once('_')?;
    let (transaction, qualifier) =
        (STANDARD.decode(transaction).ok()?, STANDARD.decode(qualifier).ok()?);
    let xid = Xid::new(format_id.parse().ok()?, &transaction, &qualifier).ok()?;
    (encode(&xid) == name).then_some(xid)
}

/// A string that the server reads alike whatever its settings are.
fn literal(text: &str) -> String {
    let escape = |character: char| match character {
        'a'..='z' | 'A'..='Z' | '0'..='9' | '_' => character.to_string(),
        _ => format!("\\U{:08x}", u32::from(character)),
    };
    format!("E'{}'", text.chars().map(escape).collect::<String>())
}

fn cause(failure: &Failure) -> Cause {
    let Failure::Refused { state, message, .. } = failure else { return Cause::Other };
    match state.as_str() {
        "40P01" => Cause::RolledBack(XaCode::RB_DEADLOCK),
        "40001" => Cause::RolledBack(XaCode::RB_TRANSIENT),
        // NOWAIT, or `lock_timeout`.
        "55P03" => Cause::Conflict,
        "25P02" => Cause::Aborted,
        "22P02" if message.contains(ENDED) => Cause::Ended,
        // The second is the answer for a branch of another database: another resource.
        "42704" | "0A000" => Cause::UnknownXid,
        "55000" => Cause::Busy,
        "42P01" => Cause::NoTable,
        "42501" => Cause::Denied,
        state if state.starts_with("23") => Cause::Constraint,
        _ => Cause::Other,
    }
}

async fn plan_vote(
    sql: &mut dyn Sql,
    calls: Option<Calls>,
    pooled: Option<PooledTransaction>,
) -> Result<Plan, Failure> {
    let ask = |proof: &str| format!("SELECT {ALIVE}, pg_catalog.current_setting('role'), {proof}");
    let answer = match calls {
        None if pooled.is_none() => return Ok(Plan::Prepare(String::new())),
        None => sql.run(&ask("false")).await,
        // The application's role may be barred from the catalogs. The branch then has no proof.
        Some(calls) => {
            let proof = ask(&read_only::proof(&calls));
            match sql.run(&format!("SELECT {ALIVE};SAVEPOINT jta;{proof}")).await {
                Err(failure) if cause(&failure) == Cause::Denied => {
                    sql.run(&format!("ROLLBACK TO jta;{}", ask("false"))).await
                }
                answer => answer,
            }
        }
    };
    let [_, role, proven] = last_row(answer?)?;
    let first = pooled.map(|pooled| roles::before_pooled_prepare(&pooled, &role));
    Ok(if proven == "t" { Plan::ReadOnly } else { Plan::Prepare(first.unwrap_or_default()) })
}

impl Dialect for Postgres {
    fn open<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Facts> {
        Box::pin(session::open(sql, options))
    }

    fn faults<'a>(&self, sql: &'a mut dyn Sql, options: &'a Options) -> Answer<'a, Vec<String>> {
        Box::pin(durability::faults(sql, options))
    }

    fn risks<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<String>> {
        Box::pin(durability::risks(sql))
    }

    fn missing_privileges<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Facts,
        options: &'a Options,
    ) -> Answer<'a, Vec<String>> {
        Box::pin(durability::missing_privileges(sql, options))
    }

    fn kill<'a>(&self, sql: &'a mut dyn Sql, handle: &'a str) -> Answer<'a, ()> {
        Box::pin(session::kill(sql, handle))
    }

    fn cause(&self, failure: &Failure) -> Cause {
        cause(failure)
    }

    fn errors_abort(&self) -> bool {
        true
    }

    fn accepts(&self, _: &Xid) -> bool {
        true
    }

    fn start<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        _: &'a Xid,
        safeguard: Safeguard,
        _: Characteristics,
    ) -> BoxFuture<'a, XaResult<bool>> {
        Box::pin(session::start(sql, facts, safeguard))
    }

    fn safeguard(&self) -> Option<&'static str> {
        None
    }

    fn lift_safeguard(&self) -> Option<&'static str> {
        Some("RESET default_transaction_read_only")
    }

    fn begins_late(&self) -> bool {
        true
    }

    fn begin(&self, facts: &Facts, serial: u64, declared: Characteristics) -> Option<String> {
        Some(session::begin(facts, serial, declared))
    }

    fn hold_markers(&self, facts: &Facts, limit: Duration) -> String {
        let (table, limit) = (&facts.markers, limit.as_millis().clamp(4, i32::MAX as u128));
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;{};\
             SET LOCAL idle_in_transaction_session_timeout = {limit};SET LOCAL lock_timeout = {};\
             LOCK TABLE {table} IN SHARE MODE",
            roles::DEFAULT_ROLE,
            limit / 4
        )
    }

    fn pooled_transaction(&self, answer: Rows) -> Result<Option<PooledTransaction>, Failure> {
        session::pooled_transaction(answer).map(Some)
    }

    fn begin_local(&self, facts: &Facts) -> String {
        session::begin_local(facts)
    }

    fn rollback(&self) -> &'static str {
        "ROLLBACK"
    }

    fn local_state<'a>(&self, sql: &'a mut dyn Sql, _: &'a Facts) -> Answer<'a, Local> {
        Box::pin(session::local_state(sql))
    }

    fn reset<'a>(&self, sql: &'a mut dyn Sql, facts: &'a Facts) -> Answer<'a, bool> {
        Box::pin(async { session::reset(sql, facts).await.map(|()| true) })
    }

    fn plan_vote<'a>(
        &self,
        sql: &'a mut dyn Sql,
        calls: Option<Calls>,
        pooled: Option<PooledTransaction>,
    ) -> Answer<'a, Plan> {
        Box::pin(plan_vote(sql, calls, pooled))
    }

    fn before_pooled_commit(&self, pooled: &PooledTransaction) -> String {
        roles::before_pooled_commit(pooled)
    }

    fn prepare(&self, _: &Facts, xid: &Xid, _: Safeguard) -> String {
        format!("SELECT {ALIVE},{};PREPARE TRANSACTION '{}'", roles::MAY_FINISH, encode(xid))
    }

    fn commit(&self, facts: &Facts, _: &Xid, _: Safeguard, last: &str) -> String {
        let last = if last.is_empty() { String::new() } else { roles::as_account(facts, last) };
        format!("SELECT {ALIVE},{DURABLE};{last}COMMIT")
    }

    fn undo<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        (_, serial): (&'a Xid, u64),
        failure: Option<&'a Failure>,
    ) -> Answer<'a, Undone> {
        match failure.filter(|_| facts.pooler.is_some()) {
            Some(failure) => Box::pin(session::undo_after(sql, failure)),
            None => Box::pin(session::undo(sql, facts, serial)),
        }
    }

    fn begin_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        _: &'a Xid,
    ) -> Answer<'a, String> {
        Box::pin(loan::begin(sql, facts))
    }

    fn renew_loan(&self) -> Option<&'static str> {
        Some(loan::RENEW)
    }

    fn end_loan<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Xid,
        nonce: &'a str,
    ) -> Answer<'a, AfterLoan> {
        Box::pin(loan::end(sql, nonce))
    }

    fn become_owner<'a>(
        &self,
        sql: &'a mut dyn Sql,
        facts: &'a Facts,
        xid: &'a Xid,
    ) -> Answer<'a, Option<String>> {
        Box::pin(async { roles::become_owner(sql, facts, &encode(xid)).await })
    }

    fn finish(&self, xid: &Xid, commit: bool) -> String {
        format!("{} PREPARED '{}'", if commit { "COMMIT" } else { "ROLLBACK" }, encode(xid))
    }

    fn recover<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Vec<(Xid, Option<SystemTime>)>> {
        Box::pin(async move {
            let query = "SELECT gid, (extract(epoch FROM prepared) * 1000000)::bigint \
                FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()";
            let mut branches = Vec::new();
            for row in sql.run(query).await? {
                let [name, time] = row.as_slice() else { return Err(malformed()) };
                let since_epoch = number(time).ok().map(Duration::from_micros);
                let time = since_epoch.and_then(|time| SystemTime::UNIX_EPOCH.checked_add(time));
                branches.extend(decode(name).map(|xid| (xid, time)));
            }
            Ok(branches)
        })
    }

    fn recovery_privileges(&self) -> &'static str {
        "the account needs SELECT on pg_prepared_xacts and EXECUTE on pg_prepared_xact(), and \
         must be the role that prepared the branch or a superuser; without a pooler, a member of \
         that role will do"
    }

    fn bytes(&self, bytes: &[u8]) -> String {
        format!("E'\\\\x{}'::bytea", to_hex(bytes))
    }

    fn hex(&self, column: &str) -> String {
        format!("pg_catalog.encode({column}, 'hex')")
    }

    fn transaction(&self, _: &Facts, statements: &str) -> String {
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;{};\
             SELECT WHERE {DURABLE} = 'no row';{statements};COMMIT",
            roles::DEFAULT_ROLE
        )
    }

    fn create_markers(&self, table: &str) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (id bytea PRIMARY KEY, payload bytea NOT NULL, \
             settled bigint NOT NULL DEFAULT 0)"
        )
    }

    fn activity<'a>(&self, sql: &'a mut dyn Sql) -> Answer<'a, Activity> {
        Box::pin(activity::activity(sql))
    }

    fn lock_waits<'a>(
        &self,
        sql: &'a mut dyn Sql,
        _: &'a Facts,
    ) -> Answer<'a, Option<Vec<LockWait>>> {
        Box::pin(async { waits::lock_waits(sql).await.map(Some) })
    }

    fn wait_privileges(&self, _: &Facts) -> &'static str {
        waits::PRIVILEGES
    }

    fn on_duplicate_marker(&self) -> &'static str {
        "ON CONFLICT (id) DO UPDATE SET settled = jta_markers.settled + 1"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_those_of_pgjdbc() {
        let xid = Xid::new(42, b"gtrid", b"bqual").unwrap();
        assert_eq!(encode(&xid), "42_Z3RyaWQ=_YnF1YWw=");
        assert_eq!(decode(b"42_Z3RyaWQ=_YnF1YWw="), Some(xid));
    }

    #[test]
    fn the_longest_name_fits_the_servers_limit_and_comes_back() {
        let xid = Xid::new(i32::MIN, &[0xff; 64], &[0; 64]).unwrap();
        assert_eq!(encode(&xid).len(), 189);
        assert_eq!(decode(encode(&xid).as_bytes()), Some(xid));
    }

    #[test]
    fn a_name_that_could_not_be_finished_by_its_xid_is_no_xid() {
        for name in ["batch-7", "+1_YQ==_", "01_YQ==_", "1_YQ_", "1__YQ==", "-1_YQ==_", "1_YQ==__"]
        {
            assert_eq!(decode(name.as_bytes()), None, "{name}");
        }
    }
}
