//! The stored form of a [`Record`].

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jta_xa::{CommitOrder, Xid};

use crate::{
    BranchRecord, BranchState, Decision, Heuristic, Incarnation, LogError, LogErrorKind, LogId,
    Record, Serial,
};

const VERSION: u8 = 1;
const HAS_SUPERIOR: u8 = 1;
const BY_OPERATOR: u8 = 2;

/// A branch with two empty names.
const SMALLEST_BRANCH: usize = 8;

/// A superior's name is stored as a first branch with this number and this identity. A release that
/// knows no names can then read the record, and sees one more branch that needs nothing.
const NAME_NUMBER: u32 = u32::MAX;
const NAME_IDENTITY: &str = "jta:superior";

impl Record {
    /// The record as bytes that carry their own format version and checksum. Every later release
    /// can [`decode`](Self::decode) them.
    ///
    /// Only the time is changed on the way: it is cut to the millisecond.
    pub fn encode(&self) -> Vec<u8> {
        let names = |branch: &BranchRecord| branch.resource.len() + branch.identity.len();
        let branches: usize = self.branches.iter().map(|b| SMALLEST_BRANCH + names(b)).sum();
        let mut out = Vec::with_capacity(56 + branches);

        out.push(VERSION);
        out.extend_from_slice(self.serial.log.as_bytes());
        out.extend_from_slice(&self.serial.incarnation.number().to_be_bytes());
        out.extend_from_slice(&self.serial.counter.to_be_bytes());
        out.push(match self.decision {
            Decision::Commit => 1,
            Decision::Rollback => 2,
            Decision::InDoubt => 3,
        });
        out.push(
            u8::from(self.superior.is_some()) * HAS_SUPERIOR
                + u8::from(self.by_operator) * BY_OPERATOR,
        );
        out.extend_from_slice(&milliseconds(self.time).to_be_bytes());
        if let Some(xid) = &self.superior {
            out.extend_from_slice(&xid.format_id().to_be_bytes());
            put_bytes(&mut out, xid.global_transaction_id());
            put_bytes(&mut out, xid.branch_qualifier());
        }
        let name =
            self.superior.as_ref().and(self.superior_name.as_ref()).map(|name| BranchRecord {
                state: self.name_state,
                ..BranchRecord::new(NAME_NUMBER, name, NAME_IDENTITY)
            });
        put_count(&mut out, self.branches.len() + usize::from(name.is_some()));
        for branch in name.iter().chain(&self.branches) {
            out.extend_from_slice(&branch.number.to_be_bytes());
            out.extend_from_slice(&branch.commit_order.number().to_be_bytes());
            out.push(match branch.state {
                BranchState::Pending => 1,
                BranchState::Finished => 2,
                BranchState::Forgetting => 3,
                BranchState::Damaged(Heuristic::Committed) => 4,
                BranchState::Damaged(Heuristic::RolledBack) => 5,
                BranchState::Damaged(Heuristic::Mixed) => 6,
                BranchState::Damaged(Heuristic::Unknown) => 7,
            });
            put_bytes(&mut out, branch.resource.as_bytes());
            put_bytes(&mut out, branch.identity.as_bytes());
        }
        let checksum = crc32c::crc32c(&out);
        out.extend_from_slice(&checksum.to_be_bytes());
        out
    }

    /// Reads what [`encode`](Self::encode) wrote. It allocates in proportion to `bytes`, whatever
    /// lengths they claim.
    ///
    /// # Errors
    /// `Damaged` if the bytes are not exactly one record, and `NewerFormat` if a later release
    /// wrote them in a format that this one does not know.
    pub fn decode(bytes: &[u8]) -> Result<Self, LogError> {
        let damaged = |what| LogError::new(LogErrorKind::Damaged, format!("a record {what}"));
        let (body, checksum) = bytes.split_last_chunk().ok_or_else(|| damaged("is cut short"))?;
        if crc32c::crc32c(body) != u32::from_be_bytes(*checksum) {
            return Err(damaged("fails its checksum"));
        }
        match body.split_first() {
            Some((&VERSION, fields)) => {
                Fields(fields).record().ok_or_else(|| damaged("is malformed"))
            }
            Some((&version, _)) if version > VERSION => Err(LogError::new(
                LogErrorKind::NewerFormat,
                format!("a record has format {version}, and this release reads up to {VERSION}"),
            )),
            _ => Err(damaged("has no format version")),
        }
    }
}

fn milliseconds(time: SystemTime) -> i64 {
    let whole = |span: Duration| i64::try_from(span.as_millis()).unwrap_or(i64::MAX);
    time.duration_since(UNIX_EPOCH).map_or_else(|before| -whole(before.duration()), whole)
}

/// Seven bits a byte, the lowest first. No count is too large for it, so encoding cannot fail.
fn put_count(out: &mut Vec<u8>, mut count: usize) {
    while count >= 0x80 {
        out.push(count as u8 | 0x80);
        count >>= 7;
    }
    out.push(count as u8);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_count(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// The fields of a record that are still to be read.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn record(mut self) -> Option<Record> {
        let serial = Serial {
            log: LogId::from_bytes(self.array()?),
            incarnation: Incarnation::from_number(u64::from_be_bytes(self.array()?)),
            counter: u64::from_be_bytes(self.array()?),
        };
        let decision = match self.array()? {
            [1] => Decision::Commit,
            [2] => Decision::Rollback,
            [3] => Decision::InDoubt,
            _ => return None,
        };
        let [flags] = self.array()?;
        if flags & !(HAS_SUPERIOR | BY_OPERATOR) != 0 {
            return None;
        }
        let time = self.time()?;
        let superior = if flags & HAS_SUPERIOR == 0 { None } else { Some(self.xid()?) };
        let count = self.count().filter(|&count| count <= self.0.len() / SMALLEST_BRANCH)?;
        let mut branches = Vec::with_capacity(count);
        for _ in 0..count {
            branches.push(self.branch()?);
        }
        let is_name = |first: &BranchRecord| {
            (first.number, first.commit_order) == (NAME_NUMBER, CommitOrder::NORMAL)
                && first.identity == NAME_IDENTITY
        };
        let mut record = Record::new(serial, decision, time, branches);
        if superior.is_some() && record.branches.first().is_some_and(is_name) {
            let name = record.branches.remove(0);
            (record.superior_name, record.name_state) = (Some(name.resource), name.state);
        }
        (record.superior, record.by_operator) = (superior, flags & BY_OPERATOR != 0);
        self.0.is_empty().then_some(record)
    }

    fn branch(&mut self) -> Option<BranchRecord> {
        Some(BranchRecord {
            number: u32::from_be_bytes(self.array()?),
            commit_order: CommitOrder::from_number(i8::from_be_bytes(self.array()?)),
            state: match self.array()? {
                [1] => BranchState::Pending,
                [2] => BranchState::Finished,
                [3] => BranchState::Forgetting,
                [4] => BranchState::Damaged(Heuristic::Committed),
                [5] => BranchState::Damaged(Heuristic::RolledBack),
                [6] => BranchState::Damaged(Heuristic::Mixed),
                [7] => BranchState::Damaged(Heuristic::Unknown),
                _ => return None,
            },
            resource: str::from_utf8(self.bytes()?).ok()?.to_owned(),
            identity: str::from_utf8(self.bytes()?).ok()?.to_owned(),
        })
    }

    fn time(&mut self) -> Option<SystemTime> {
        let milliseconds = i64::from_be_bytes(self.array()?);
        let span = Duration::from_millis(milliseconds.checked_abs()?.unsigned_abs());
        if milliseconds < 0 { UNIX_EPOCH.checked_sub(span) } else { UNIX_EPOCH.checked_add(span) }
    }

    fn xid(&mut self) -> Option<Xid> {
        match (i32::from_be_bytes(self.array()?), self.bytes()?, self.bytes()?) {
            (-1, [], []) => Some(Xid::NULL),
            (format_id, transaction, qualifier) => Xid::new(format_id, transaction, qualifier).ok(),
        }
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    fn count(&mut self) -> Option<usize> {
        let mut count = 0_u64;
        for shift in (0..63).step_by(7) {
            let [byte] = self.array()?;
            count |= u64::from(byte & 0x7F) << shift;
            match byte {
                // Each count has one spelling: the shortest.
                0 if shift > 0 => return None,
                ..0x80 => return count.try_into().ok(),
                _ => {}
            }
        }
        None
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let count = self.count()?;
        self.0.split_off(..count)
    }
}
