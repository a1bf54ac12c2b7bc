//! The records that an instance may have in the database, which bound both its writes and its
//! retirements.

use std::collections::{HashMap, HashSet};

use jta_log::{Contents, LogError, LogErrorKind, Serial};

use crate::batch::Change;

const MAX_RECORDS: usize = 1_000_000;
const MAX_BYTES: usize = 256 << 20;

#[derive(Debug, Default)]
pub(crate) struct OwnedRecords {
    sizes: HashMap<Serial, usize>,
    bytes: usize,
    /// Retirements that are not known to be durable, oldest first.
    pub(crate) retired: Vec<Serial>,
}

/// What the batch that is being built adds.
#[derive(Debug, Default)]
pub(crate) struct Growth {
    records: usize,
    bytes: usize,
}

impl OwnedRecords {
    /// Adds `change` to `growth`, if there is room for both.
    pub(crate) fn check_write(&self, change: &Change, growth: &mut Growth) -> Result<(), LogError> {
        let (mut records, mut bytes) = (0, 0);
        for (serial, size) in change.sizes() {
            let earlier = self.sizes.get(&serial).copied();
            records += usize::from(earlier.is_none());
            bytes += size.saturating_sub(earlier.unwrap_or(0));
        }
        // A takeover may have brought more than the limit, and finishing that must stay possible.
        let limit = if records > 0 && self.sizes.len() + growth.records + records > MAX_RECORDS {
            format!("{MAX_RECORDS} unfinished transactions")
        } else if bytes > 0 && self.bytes + growth.bytes + bytes > MAX_BYTES {
            format!("{} MiB of unfinished transactions", MAX_BYTES >> 20)
        } else {
            growth.records += records;
            growth.bytes += bytes;
            return Ok(());
        };
        let message = format!("the log is full: an instance holds at most {limit}");
        Err(LogError::new(LogErrorKind::Limit, message))
    }

    /// Returns the size of the record that this one replaces.
    pub(crate) fn insert(&mut self, serial: Serial, size: usize) -> Option<usize> {
        let earlier = self.sizes.insert(serial, size);
        self.bytes += size;
        self.bytes -= earlier.unwrap_or(0);
        earlier
    }

    /// Undoes an [`insert`](Self::insert) that returned `earlier`, unless it was retired since.
    pub(crate) fn restore(&mut self, serial: Serial, earlier: Option<usize>) {
        if let Some(size) = self.sizes.remove(&serial) {
            self.bytes -= size;
            if let Some(earlier) = earlier {
                self.insert(serial, earlier);
            }
        }
    }

    pub(crate) fn retire(&mut self, serial: Serial) {
        if let Some(size) = self.sizes.remove(&serial) {
            self.bytes -= size;
            self.retired.push(serial);
        }
    }

    /// The records that a claim found.
    pub(crate) fn of(contents: &Contents) -> Self {
        let mut owned = Self::default();
        for record in &contents.records {
            owned.insert(record.serial, record.encode().len());
        }
        owned
    }

    /// Gives way to `found`, less what was retired while it was read, and returns those.
    pub(crate) fn replace(&mut self, mut found: Self) -> HashSet<Serial> {
        self.retired.iter().for_each(|&serial| found.retire(serial));
        *self = found;
        self.retired.iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use jta_log::{Incarnation, LogId};

    use super::*;

    fn serial(counter: usize) -> Serial {
        let (log, incarnation) = (LogId::from_bytes([1; 16]), Incarnation::from_number(2));
        Serial { log, incarnation, counter: counter as u64 }
    }

    fn admits(owned: &OwnedRecords, growth: &mut Growth, counter: usize, size: usize) -> bool {
        let change =
            Change { records: vec![(serial(counter), "00".repeat(size))], ..Change::default() };
        owned.check_write(&change, growth).is_ok()
    }

    #[test]
    fn an_instance_holds_a_million_records_and_no_more() {
        let mut owned = OwnedRecords::default();
        owned.insert(serial(0), 1);
        let growth = &mut Growth { records: 999_998, bytes: 0 };
        assert!(admits(&owned, growth, 1, 1));
        assert!(!admits(&owned, growth, 2, 1));
        assert!(admits(&owned, growth, 0, 2), "a replacement is no further record");
        owned.retire(serial(0));
        assert!(admits(&owned, growth, 2, 1));
    }

    #[test]
    fn an_instance_holds_256_mib_and_no_more() {
        let (mut owned, growth) = (OwnedRecords::default(), &mut Growth::default());
        owned.insert(serial(0), (256 << 20) - 10);
        assert!(!admits(&owned, growth, 1, 11));
        assert!(admits(&owned, growth, 1, 10));
        assert!(!admits(&owned, growth, 2, 1));
    }

    #[test]
    fn a_retirement_during_a_claim_is_kept() {
        let (mut owned, mut found) = (OwnedRecords::default(), OwnedRecords::default());
        owned.insert(serial(1), 10);
        found.insert(serial(1), 10);
        found.insert(serial(2), 20);
        owned.retire(serial(1));
        assert_eq!(owned.replace(found), HashSet::from([serial(1)]));
        assert_eq!((owned.bytes, owned.retired), (20, vec![serial(1)]));
    }
}
