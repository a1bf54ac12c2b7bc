//! What a log with one instance at a time holds, in memory, and the rules for changing it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Contents, Incarnation, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial};

const MAX_RECORDS: usize = 1_000_000;
const MAX_BYTES: usize = 256 << 20;
const KEPT_INCARNATIONS: usize = 4096;

/// A record as it is stored.
#[derive(Debug)]
pub(crate) struct EncodedRecord {
    pub(crate) serial: Serial,
    pub(crate) bytes: Vec<u8>,
}

impl EncodedRecord {
    pub(crate) fn encode(records: &[Record]) -> Result<Vec<Self>, LogError> {
        let encode = |record: &Record| {
            record.check_limits()?;
            Ok(Self { serial: record.serial, bytes: record.encode() })
        };
        records.iter().map(encode).collect()
    }
}

/// The incarnations that a write may touch.
#[derive(Debug, Clone, Copy)]
pub(crate) enum WriteScope {
    Current,
    Claimed,
}

#[derive(Debug, Clone)]
pub(crate) struct LogState {
    id: LogId,
    /// Oldest first, so the last is the current one.
    incarnations: Vec<Incarnation>,
    sites: BTreeSet<MarkerSite>,
    records: BTreeMap<(Incarnation, u64), Vec<u8>>,
    /// The size of the records and the sites.
    bytes: usize,
}

impl LogState {
    pub(crate) fn new(id: LogId) -> Self {
        Self {
            id,
            incarnations: Vec::new(),
            sites: BTreeSet::new(),
            records: BTreeMap::new(),
            bytes: 0,
        }
    }

    pub(crate) fn id(&self) -> LogId {
        self.id
    }

    pub(crate) fn incarnations(&self) -> &[Incarnation] {
        &self.incarnations
    }

    /// The incarnation of each record and each site.
    pub(crate) fn incarnations_in_use(&self) -> impl Iterator<Item = Incarnation> {
        self.records.keys().map(|key| key.0).chain(self.sites().map(|site| site.incarnation))
    }

    pub(crate) fn sites(&self) -> impl Iterator<Item = &MarkerSite> {
        self.sites.iter()
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &[u8]> {
        self.records.values().map(Vec::as_slice)
    }

    pub(crate) fn add_incarnation(&mut self, incarnation: Incarnation) {
        self.incarnations.push(incarnation);
    }

    /// Starts an incarnation, and forgets those that are both old and without a record.
    pub(crate) fn begin(&mut self, incarnation: Incarnation) {
        self.add_incarnation(incarnation);
        let old = self.incarnations.len().saturating_sub(KEPT_INCARNATIONS);
        let idle = |&mut old: &mut Incarnation| {
            self.records.range((old, 0)..=(old, u64::MAX)).next().is_none()
        };
        let forgotten: BTreeSet<_> = self.incarnations.extract_if(..old, idle).collect();
        for site in self.sites.extract_if(.., |site| forgotten.contains(&site.incarnation)) {
            self.bytes -= site_size(&site);
        }
    }

    /// Whether all of `records` may be stored.
    pub(crate) fn check_records(
        &self,
        records: &[EncodedRecord],
        scope: WriteScope,
    ) -> Result<(), LogError> {
        for EncodedRecord { serial, .. } in records {
            if serial.log != self.id {
                let message = format!("transaction {serial} is not of log {}", self.id);
                return Err(LogError::new(LogErrorKind::Fenced, message));
            }
            self.check_scope(serial.incarnation, scope)?;
        }
        let size = records.iter().map(|record| record.bytes.len()).sum();
        self.check_room(records.len(), size).or_else(|_| {
            // Only a log that is nearly full pays for finding out what the records replace.
            let (mut count, mut size) = (0, 0);
            for record in records {
                let earlier = self.records.get(&key(record.serial));
                count += usize::from(earlier.is_none());
                size += record.bytes.len().saturating_sub(earlier.map_or(0, Vec::len));
            }
            self.check_room(count, size)
        })
    }

    pub(crate) fn insert(&mut self, record: EncodedRecord) {
        self.bytes += record.bytes.len();
        let earlier = self.records.insert(key(record.serial), record.bytes);
        self.bytes -= earlier.map_or(0, |bytes| bytes.len());
    }

    /// Returns whether there was a record to remove.
    pub(crate) fn remove(&mut self, serial: Serial) -> bool {
        let removed = if serial.log == self.id { self.records.remove(&key(serial)) } else { None };
        self.bytes -= removed.as_ref().map_or(0, Vec::len);
        removed.is_some()
    }

    /// Whether `site` may be stored.
    pub(crate) fn check_site(&self, site: &MarkerSite) -> Result<(), LogError> {
        site.check_limits()?;
        self.check_scope(site.incarnation, WriteScope::Current)?;
        if self.sites.contains(site) { Ok(()) } else { self.check_room(0, site_size(site)) }
    }

    /// Returns whether the site is new.
    pub(crate) fn insert_site(&mut self, site: &MarkerSite) -> bool {
        let new = self.sites.insert(site.clone());
        self.bytes += if new { site_size(site) } else { 0 };
        new
    }

    pub(crate) fn contents(&self) -> Result<Contents, LogError> {
        let mut contents = Contents::new(self.id);
        contents.claimed.clone_from(&self.incarnations);
        contents.records = self.records().map(Record::decode).collect::<Result<_, _>>()?;
        contents.marker_sites = self.sites().cloned().collect();
        Ok(contents)
    }

    fn check_scope(&self, incarnation: Incarnation, scope: WriteScope) -> Result<(), LogError> {
        let problem = match scope {
            _ if self.incarnations.last() == Some(&incarnation) => return Ok(()),
            WriteScope::Claimed if self.incarnations.contains(&incarnation) => return Ok(()),
            WriteScope::Claimed => "is unknown to",
            WriteScope::Current => "is not the current one of",
        };
        let message = format!("incarnation {incarnation} {problem} log {}", self.id);
        Err(LogError::new(LogErrorKind::Fenced, message))
    }

    fn check_room(&self, records: usize, bytes: usize) -> Result<(), LogError> {
        let limit = if self.records.len() + records > MAX_RECORDS {
            format!("{MAX_RECORDS} unfinished transactions")
        } else if self.bytes + bytes > MAX_BYTES {
            format!("{} MiB of unfinished transactions", MAX_BYTES >> 20)
        } else {
            return Ok(());
        };
        let message = format!("the log is full: it holds at most {limit}");
        Err(LogError::new(LogErrorKind::Limit, message))
    }
}

fn key(serial: Serial) -> (Incarnation, u64) {
    (serial.incarnation, serial.counter)
}

fn site_size(site: &MarkerSite) -> usize {
    size_of::<Incarnation>() + site.resource.len() + site.identity.len()
}
