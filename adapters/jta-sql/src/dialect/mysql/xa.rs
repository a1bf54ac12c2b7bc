//! The statements that prepare, commit and list branches.

use std::time::SystemTime;

use jta_xa::Xid;

use super::binary_log;
use crate::Failure;
use crate::dialect::{Facts, Sql, malformed, number, to_hex};

pub(super) fn encode(xid: &Xid) -> String {
    let transaction = to_hex(xid.global_transaction_id());
    format!("X'{transaction}',X'{}',{}", to_hex(xid.branch_qualifier()), xid.format_id())
}

/// Reads a row of `XA RECOVER`. MySQL also takes ids that are no [`Xid`], and so cannot be ours.
fn decode(row: &[Vec<u8>]) -> Result<Option<Xid>, Failure> {
    let [format_id, length, _, data] = row else { return Err(malformed()) };
    let (transaction, qualifier) = data.split_at_checked(number(length)?).ok_or_else(malformed)?;
    Ok(number(format_id).ok().and_then(|id| Xid::new(id, transaction, qualifier).ok()))
}

pub(super) fn prepare(facts: &Facts, xid: &Xid) -> String {
    binary_log::prepare(facts.binary_log, &encode(xid))
}

pub(super) fn commit(facts: &Facts, xid: &Xid, last: &str) -> String {
    format!("{last}{}", binary_log::commit(facts.binary_log, &encode(xid)))
}

pub(super) fn finish(xid: &Xid, commit: bool) -> String {
    format!("XA {} {}", if commit { "COMMIT" } else { "ROLLBACK" }, encode(xid))
}

pub(super) async fn recover(sql: &mut dyn Sql) -> Result<Vec<(Xid, Option<SystemTime>)>, Failure> {
    let rows = sql.run("XA RECOVER").await?;
    let xids = rows.iter().filter_map(|row| decode(row).transpose());
    xids.map(|xid| Ok((xid?, None))).collect()
}
