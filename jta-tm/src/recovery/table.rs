//! The recovery table: the unfinished transactions, and which incarnations this instance answers
//! for. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use jta_log::{Contents, Incarnation, LogError, MarkerSite, Record, Serial};

use crate::protocol::{Superior, Unfinished};

/// What recovery knows of a transaction of this log that is not in flight.
///
/// ```text
/// in flight ─┬─ leaves a branch unfinished ──────────────────► Listed ── all finished ─► retired
///            ├─ its write has an unknown result ─► Unreadable    ▲ ▲
///            │                       the log is read: │ │        │ │
///            │                              no record │ └ record ┘ │
///            │                                        ▼            │
///            └─ leaves no record, or a crash ─────► Unlogged ──────┘ a scan finds a branch: commit
///                                                     ▲ │            if there is a marker, and
///                       this instance takes it over   │ ▼ and back   otherwise roll back
///                                                   Elsewhere
///
/// UnknownIncarnation: the log has never had the incarnation, or has forgotten it.
/// ```
///
/// # Invariants
///
/// - Only `Unlogged` allows presumed abort. So if the log may hold a decision for an incarnation
///   that this instance has claimed, that transaction is in flight, `Listed`, `Unreadable` or
///   finished.
/// - A completion writes to this table before it leaves the transaction table, and recovery reads
///   the two in the opposite order. Recovery therefore finds a transaction in at least one.
/// - An entry changes in the log first, and only then here, where passes act on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RecoveryState {
    /// The table has an entry, which says what to do.
    Listed,
    /// The log cannot tell at present whether it has a decision.
    Unreadable,
    /// No decision is logged, and none will be. Only a marker could still commit it.
    Unlogged,
    /// Another live instance answers for it.
    Elsewhere,
    UnknownIncarnation,
}

/// An unfinished transaction, and where it is stored.
#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) transaction: Unfinished,
    /// The log may hold a record of it.
    pub(crate) logged: bool,
    /// The last resource that holds its marker.
    pub(crate) marker: Option<u32>,
    /// It has a heuristic outcome that the log does not know of yet.
    pub(crate) unrecorded: bool,
    /// Its record is being rewritten, so no pass may touch it.
    pub(super) rewriting: bool,
    /// Another instance may have rewritten its record. Until the log has been read again, this
    /// instance must neither rewrite nor retire that record.
    pub(super) outdated: bool,
    /// It is a subordinate on a shared log, so any instance may change its record at any time.
    pub(super) shared: bool,
}

impl Entry {
    /// An entry that is stored nowhere.
    pub(crate) fn new(transaction: Unfinished) -> Self {
        Self {
            transaction,
            logged: false,
            marker: None,
            unrecorded: false,
            rewriting: false,
            outdated: false,
            shared: false,
        }
    }

    /// The entry for a record of the log.
    pub(crate) fn logged(record: Record) -> Self {
        Self { logged: true, ..Self::new(Unfinished::from_record(record)) }
    }

    pub(crate) fn serial(&self) -> Serial {
        self.transaction.header().serial
    }

    pub(super) fn can_retire(&self) -> bool {
        if self.shared {
            return Unfinished::is_finished_in(self.transaction.header());
        }
        !self.rewriting && !self.outdated && self.transaction.is_finished()
    }

    /// Whether it is `shared`, and knows something that its record does not.
    pub(super) fn is_ahead_of_shared_record(&self) -> bool {
        let transaction = &self.transaction;
        self.shared
            && !transaction.is_busy()
            && (self.unrecorded || transaction.to_record() != *transaction.header())
    }

    /// Takes in the record of a `shared` entry. Returns whether it had changed.
    pub(super) fn take_in(&mut self, stored: Record) -> bool {
        let known = self.transaction.header();
        let changed = stored.decision != known.decision || stored.branches != known.branches;
        if !Unfinished::is_finished_in(known) {
            self.transaction.rebase(stored);
        }
        (self.logged, self.unrecorded) = (true, false);
        changed
    }
}

#[derive(Default)]
pub(super) struct RecoveryTable {
    entries: BTreeMap<Serial, Entry>,
    /// The entries of imported transactions, by their superior's XID.
    imported: BTreeMap<Superior, Serial>,
    /// Transactions whose decision the log may or may not have taken, and since when.
    pub(super) unknown_writes: BTreeMap<Serial, SystemTime>,
    /// Transactions whose marker may or may not have been committed, with their last resource. A
    /// scan may not lead to them, because it may reach a replica or other data.
    pub(super) unknown_markers: BTreeMap<Serial, u32>,
    /// The entries whose marker this instance wrote. No limit of the log bounds these.
    marked: BTreeSet<Serial>,
    /// The log's incarnation at the last reading.
    pub(super) current: Option<Incarnation>,
    claimed: BTreeSet<Incarnation>,
    elsewhere: BTreeSet<Incarnation>,
    sites: BTreeMap<Incarnation, Vec<MarkerSite>>,
    /// Why the log could not be read the last time.
    pub(super) failure: Option<LogError>,
    /// While the log is being read: the entries removed since, which it may still show.
    removed: Option<BTreeSet<Serial>>,
    shares_subordinates: bool,
    /// While the log is being read: the `shared` entries whose record it must show, unless a
    /// survivor has retired that record.
    expected: BTreeSet<Serial>,
}

impl RecoveryTable {
    pub(super) fn new(shares_subordinates: bool) -> Self {
        Self { shares_subordinates, ..Self::default() }
    }

    pub(super) fn state(&self, serial: &Serial) -> RecoveryState {
        if self.entries.contains_key(serial) {
            RecoveryState::Listed
        } else if self.failure.is_some() || self.unknown_writes.contains_key(serial) {
            RecoveryState::Unreadable
        } else if self.claimed.contains(&serial.incarnation) {
            RecoveryState::Unlogged
        } else if self.elsewhere.contains(&serial.incarnation) {
            RecoveryState::Elsewhere
        } else {
            RecoveryState::UnknownIncarnation
        }
    }

    pub(super) fn get(&self, serial: &Serial) -> Option<&Entry> {
        self.entries.get(serial)
    }

    pub(super) fn get_mut(&mut self, serial: &Serial) -> Option<&mut Entry> {
        self.entries.get_mut(serial)
    }

    pub(super) fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    /// The transactions whose entries pass `test`.
    pub(super) fn find(&self, test: impl Fn(&Entry) -> bool) -> Vec<Serial> {
        self.entries().filter(|entry| test(entry)).map(Entry::serial).collect()
    }

    pub(super) fn insert(&mut self, mut entry: Entry) {
        let serial = entry.serial();
        if let Some(superior) = Superior::of(entry.transaction.header()) {
            self.imported.insert(superior, serial);
            entry.shared = self.shares_subordinates;
        }
        self.unknown_markers.remove(&serial);
        if entry.marker.is_some() && self.current == Some(serial.incarnation) {
            self.marked.insert(serial);
        }
        self.entries.insert(serial, entry);
    }

    pub(super) fn remove(&mut self, serial: &Serial) {
        let Some(entry) = self.entries.remove(serial) else { return };
        if let Some(superior) = Superior::of(entry.transaction.header())
            && self.imported.get(&superior) == Some(serial)
        {
            self.imported.remove(&superior);
        }
        self.marked.remove(serial);
        if let Some(removed) = &mut self.removed {
            removed.insert(*serial);
        }
    }

    /// How many unfinished transactions have a marker, or may have one.
    pub(super) fn unfinished_markers(&self) -> usize {
        self.marked.len() + self.unknown_markers.len()
    }

    pub(super) fn imported_as(&self, superior: &Superior) -> Option<&Entry> {
        self.entries.get(self.imported.get(superior)?)
    }

    pub(super) fn superiors(&self) -> impl Iterator<Item = &Superior> {
        self.imported.keys()
    }

    pub(super) fn sites_of(&self, incarnation: Incarnation) -> &[MarkerSite] {
        self.sites.get(&incarnation).map_or(&[], Vec::as_slice)
    }

    pub(super) fn add_site(&mut self, site: MarkerSite) {
        let sites = self.sites.entry(site.incarnation).or_default();
        if !sites.contains(&site) {
            sites.push(site);
        }
    }

    /// Whether `resource` may hold markers that an incarnation other than `current` left.
    pub(super) fn has_left_markers(
        &self,
        resource: &str,
        identity: &str,
        current: Incarnation,
    ) -> bool {
        let mut sites = self.sites.values().flatten();
        sites.any(|site| {
            site.incarnation != current && site.resource == resource && site.identity == identity
        })
    }

    /// Call it before reading the log. Returns the unknown writes that this reading will settle.
    pub(super) fn begin_reading(&mut self) -> BTreeSet<Serial> {
        self.removed = Some(BTreeSet::new());
        self.expected = self.find(|entry| entry.shared && !entry.unrecorded).into_iter().collect();
        self.unknown_writes.keys().copied().collect()
    }

    pub(super) fn fail_reading(&mut self, error: LogError) {
        self.removed = None;
        self.failure = Some(error);
    }

    /// Takes in what the log holds. Returns whether recovery may now do more than before.
    pub(super) fn finish_reading(
        &mut self,
        contents: Contents,
        settled: &BTreeSet<Serial>,
        current: Incarnation,
        shared: bool,
        in_flight: impl Fn(&Serial) -> bool,
    ) -> bool {
        let removed = self.removed.take().unwrap_or_default();
        let before = std::mem::replace(&mut self.claimed, contents.claimed.into_iter().collect());
        self.elsewhere = contents.elsewhere.into_iter().collect();
        self.current = Some(current);
        self.drop_lost_incarnations(&before);
        contents.marker_sites.into_iter().for_each(|site| self.add_site(site));
        let mut news = self.failure.take().is_some() || !settled.is_empty();
        news |= !self.claimed.is_subset(&before);
        for entry in self.entries.values_mut() {
            news |= std::mem::take(&mut entry.outdated);
        }
        for record in contents.records {
            let serial = record.serial;
            self.expected.remove(&serial);
            if let Some(entry) = self.entries.get_mut(&serial) {
                if entry.shared {
                    news |= entry.take_in(record) && !in_flight(&serial);
                    continue;
                }
                // Another instance may have answered for an earlier incarnation in the meantime.
                if shared && serial.incarnation != current && entry.transaction.merge(record) {
                    (entry.logged, news) = (true, true);
                }
                continue;
            }
            // Our own completions write to this table themselves. If one has a record and no entry,
            // it is still running, or has retired that record since the log was read.
            let own = serial.incarnation == current && before.contains(&current);
            // A shared vote is written here only once, and stays in flight even while its
            // incarnation passes to another instance and back.
            let shared_vote = self.shares_subordinates && record.superior.is_some();
            let adopt = settled.contains(&serial) || !(own || (in_flight(&serial) && !shared_vote));
            if adopt && !removed.contains(&serial) {
                self.insert(Entry::logged(record));
                news = true;
            }
        }
        std::mem::take(&mut self.expected).iter().for_each(|serial| self.remove(serial));
        self.unknown_writes.retain(|serial, _| !settled.contains(serial));
        news
    }

    /// Drops all that belongs to incarnations that another instance has taken over.
    fn drop_lost_incarnations(&mut self, claimed_before: &BTreeSet<Incarnation>) {
        let (claimed, elsewhere) = (&self.claimed, &self.elsewhere);
        let lost = |incarnation: &Incarnation| {
            elsewhere.contains(incarnation)
                || (claimed_before.contains(incarnation) && !claimed.contains(incarnation))
        };
        self.entries.retain(|serial, _| !lost(&serial.incarnation));
        self.imported.retain(|_, serial| !lost(&serial.incarnation));
        self.marked.retain(|serial| !lost(&serial.incarnation));
        self.unknown_markers.retain(|serial, _| !lost(&serial.incarnation));
        self.sites.retain(|incarnation, _| !lost(incarnation));
    }
}
