//! The statements on the records of subordinates, which every instance may read and replace.
//!
//! They find a superior's branch by the bytes of the stored record, and so need no column or index
//! of their own. Only numbers and hexadecimal digits reach the SQL.

use std::fmt::Write as _;

use jta_log::jta_xa::Xid;
use jta_log::{Incarnation, LogError, LogErrorKind, Record, Serial};

use crate::batch::Change;
use crate::tables::number;

/// The first key of the advisory locks that votes take: `JTA1` in ASCII.
const LOCK_CLASS: i32 = Serial::FORMAT_ID;

/// The lowest bit of the flags, at this offset of a record, says that it has a superior.
const HAS_SUPERIOR: &str = "get_byte(record, 34) & 1 = 1";
/// Where the superior's XID then begins, counted from 1.
const XID_POSITION: usize = 44;
/// The identity of the branch that holds a superior's name, with its length.
const NAME_MARK: &[u8] = b"\x0cjta:superior";

/// Which records to read.
#[derive(Debug)]
pub(crate) enum Query {
    Superior(Option<String>, Xid),
    Incarnation(Incarnation),
    All,
}

impl Query {
    /// A condition on `jta_log_record`.
    pub(crate) fn condition(&self) -> String {
        match self {
            Self::Superior(name, xid) => same_superior(name.as_deref(), xid),
            Self::Incarnation(one) => format!("incarnation = {} AND {HAS_SUPERIOR}", number(*one)),
            Self::All => HAS_SUPERIOR.to_owned(),
        }
    }

    /// The condition may take other bytes of a record for a name, so this has the last word.
    pub(crate) fn admits(&self, record: &Record) -> bool {
        match self {
            Self::Superior(name, _) => record.superior_name == *name,
            Self::Incarnation(_) | Self::All => true,
        }
    }
}

/// A string as a record stores it. None is longer than 255 bytes.
fn stored_string(bytes: &[u8]) -> String {
    match bytes.len() {
        short @ ..0x80 => format!("{short:02x}{}", hex::encode(bytes)),
        long => {
            format!("{:02x}{:02x}{}", long & 0x7F | 0x80, (long >> 7) & 0xFF, hex::encode(bytes))
        }
    }
}

fn stored_xid(xid: &Xid) -> String {
    let parts = [xid.global_transaction_id(), xid.branch_qualifier()].map(stored_string).concat();
    hex::encode(xid.format_id().to_be_bytes()) + &parts
}

fn same_superior(name: Option<&str>, xid: &Xid) -> String {
    let (xid, mark) = (stored_xid(xid), hex::encode(NAME_MARK));
    let size = xid.len() / 2;
    let (name, found) =
        name.map_or((String::new(), '='), |name| (stored_string(name.as_bytes()), '>'));
    format!(
        "{HAS_SUPERIOR} AND substring(record FROM {XID_POSITION} FOR {size}) = decode('{xid}', 'hex') \
         AND position(decode('{name}{mark}', 'hex') IN substring(record FROM {})) {found} 0",
        XID_POSITION + size
    )
}

/// A write that takes effect only if its condition holds.
#[derive(Debug)]
pub(crate) enum Swap {
    /// Adds the one record of `change`, unless a row has the `same` superior. `key` names its lock.
    Vote { serial: Serial, change: Change, same: String, key: String },
    /// Both records are in hexadecimal.
    Replace { serial: Serial, old: String, new: String },
}

impl Swap {
    pub(crate) fn vote(record: &Record) -> Result<Self, LogError> {
        let xid = record.superior.as_ref().ok_or_else(|| invalid("a vote needs a superior"))?;
        Ok(Self::Vote {
            serial: record.serial,
            change: Change::of_records(std::slice::from_ref(record), false)?,
            same: same_superior(record.superior_name.as_deref(), xid),
            key: stored_xid(xid),
        })
    }

    pub(crate) fn replace(old: &Record, new: &Record) -> Result<Self, LogError> {
        if old.serial != new.serial || old.superior.is_none() {
            return Err(invalid("only a subordinate's record is replaced, and only by its own"));
        }
        new.check_limits()?;
        let [old_bytes, new_bytes] = [old, new].map(|record| hex::encode(record.encode()));
        Ok(Self::Replace { serial: old.serial, old: old_bytes, new: new_bytes })
    }

    pub(crate) fn serial(&self) -> Serial {
        match self {
            Self::Vote { serial, .. } | Self::Replace { serial, .. } => *serial,
        }
    }
}

fn invalid(message: &str) -> LogError {
    LogError::new(LogErrorKind::InvalidSetting, message)
}

/// The statement that keeps other instances from voting for the same XIDs until this transaction
/// ends. Each later statement then sees what they have stored. It returns no row.
pub(crate) fn lock_votes<'a>(swaps: impl Iterator<Item = &'a Swap>) -> String {
    let keys = swaps.filter_map(|swap| match swap {
        Swap::Vote { key, .. } => Some(key.as_str()),
        Swap::Replace { .. } => None,
    });
    match keys.collect::<Vec<_>>().join(",") {
        keys if keys.is_empty() => keys,
        // All instances lock in one order, so that two batches cannot deadlock.
        keys => format!(
            "SELECT FROM (SELECT DISTINCT hashtext(xid) AS key FROM unnest('{{{keys}}}'::text[]) xid \
             ORDER BY key) keys HAVING count(pg_advisory_xact_lock({LOCK_CLASS}, key)) < 0;"
        ),
    }
}

/// One statement for each swap, which returns the swap's position if it took effect. `passed` is
/// true if the writer has passed the fence in this transaction.
pub(crate) fn statements<'a>(swaps: impl Iterator<Item = &'a Swap>, passed: &str) -> String {
    let mut sql = String::new();
    for (position, swap) in swaps.enumerate() {
        let serial = swap.serial();
        let (incarnation, counter) = (number(serial.incarnation), serial.counter.cast_signed());
        let _ = match swap {
            Swap::Vote { change, same, .. } => write!(
                sql,
                "; INSERT INTO jta_log_record SELECT {incarnation}, {counter}, decode('{}', 'hex') \
                 WHERE {passed} AND NOT EXISTS (SELECT FROM jta_log_record WHERE {same}) \
                 ON CONFLICT DO NOTHING RETURNING {position}",
                change.records[0].1
            ),
            Swap::Replace { old, new, .. } => write!(
                sql,
                "; UPDATE jta_log_record SET record = decode('{new}', 'hex') \
                 WHERE incarnation = {incarnation} AND counter = {counter} \
                 AND record = decode('{old}', 'hex') AND {passed} RETURNING {position}"
            ),
        };
    }
    sql
}
