//! What recovery knows: the unfinished transactions, and whose incarnation is whose. No I/O.
//!
//! Presumed abort rests on one invariant. Every decision that the log may hold for a claimed
//! incarnation belongs to a transaction that is in flight, has an entry, is unsettled, or is
//! finished.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use jta_log::{Contents, Incarnation, LogError, MarkerSite, Serial};
use jta_xa::Xid;

use super::Entry;
use crate::platform::wall_clock;

/// What the ledger says of a transaction of this log that is not in flight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// Its entry says what to do.
    Entered,
    /// The log cannot tell at present whether it has a decision.
    Unreadable,
    /// No decision is logged, and none will be. Only a marker could still commit it.
    Undecided,
    Elsewhere,
    UnknownIncarnation,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) entries: BTreeMap<Serial, Entry>,
    superiors: BTreeMap<Xid, Serial>,
    /// Transactions whose decision may or may not have been written, and since when.
    pub(super) unsettled: BTreeMap<Serial, SystemTime>,
    /// Transactions whose marker may or may not have been written, with their last resource. A scan
    /// cannot be relied on to lead to them, for it may reach a replica or other data.
    pub(crate) unasked: BTreeMap<Serial, u32>,
    /// The log's incarnation at the last reading.
    pub(super) current: Option<Incarnation>,
    claimed: BTreeSet<Incarnation>,
    elsewhere: BTreeSet<Incarnation>,
    sites: BTreeMap<Incarnation, Vec<MarkerSite>>,
    /// Why the log could not be read the last time.
    pub(super) failure: Option<LogError>,
    /// While the log is being read: the entries removed since, which it may still show.
    removed: Option<BTreeSet<Serial>>,
}

impl Ledger {
    pub(crate) fn insert(&mut self, entry: Entry) {
        let serial = entry.record.serial;
        if let Some(superior) = &entry.record.superior {
            self.superiors.insert(superior.clone(), serial);
        }
        self.unasked.remove(&serial);
        self.entries.insert(serial, entry);
    }

    pub(crate) fn remove(&mut self, serial: &Serial) -> Option<Entry> {
        let entry = self.entries.remove(serial)?;
        if let Some(superior) = &entry.record.superior {
            self.superiors.remove(superior);
        }
        if let Some(removed) = &mut self.removed {
            removed.insert(*serial);
        }
        Some(entry)
    }

    /// The records that have nothing left to finish.
    pub(super) fn finished(&self) -> Vec<Serial> {
        let finished = self.entries.values().filter(|entry| entry.logged && entry.is_finished());
        finished.map(|entry| entry.record.serial).collect()
    }

    pub(crate) fn unsettle(&mut self, serial: Serial) {
        self.unsettled.insert(serial, wall_clock());
    }

    pub(crate) fn imported_as(&self, superior: &Xid) -> Option<&Entry> {
        self.entries.get(self.superiors.get(superior)?)
    }

    pub(crate) fn superiors(&self) -> impl Iterator<Item = &Xid> {
        self.superiors.keys()
    }

    pub(crate) fn sites_of(&self, incarnation: Incarnation) -> &[MarkerSite] {
        self.sites.get(&incarnation).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn add_site(&mut self, site: MarkerSite) {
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

    pub(super) fn standing(&self, serial: &Serial) -> Standing {
        if self.entries.contains_key(serial) {
            Standing::Entered
        } else if self.failure.is_some() || self.unsettled.contains_key(serial) {
            Standing::Unreadable
        } else if self.claimed.contains(&serial.incarnation) {
            Standing::Undecided
        } else if self.elsewhere.contains(&serial.incarnation) {
            Standing::Elsewhere
        } else {
            Standing::UnknownIncarnation
        }
    }

    /// Call before reading the log. Returns the transactions that this reading will settle.
    pub(super) fn begin_reading(&mut self) -> BTreeSet<Serial> {
        self.removed = Some(BTreeSet::new());
        self.unsettled.keys().copied().collect()
    }

    pub(super) fn fail_reading(&mut self, error: LogError) {
        self.removed = None;
        self.failure = Some(error);
    }

    /// Takes in what the log holds. Returns whether recovery may now do more than before.
    pub(super) fn absorb(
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
        self.let_go(&before);
        contents.marker_sites.into_iter().for_each(|site| self.add_site(site));
        let mut news = self.failure.take().is_some() || !settled.is_empty();
        news |= !self.claimed.is_subset(&before);
        self.current = Some(current);
        for entry in self.entries.values_mut() {
            news |= std::mem::take(&mut entry.outdated);
        }
        for record in contents.records {
            let serial = record.serial;
            if let Some(entry) = self.entries.get_mut(&serial) {
                news |= shared && serial.incarnation != current && entry.merge(record);
                continue;
            }
            // Our own running transactions report to the ledger themselves. A record of theirs
            // that is not in it has been retired since the log was read.
            let own = serial.incarnation == current && before.contains(&current);
            if !removed.contains(&serial)
                && (settled.contains(&serial) || !(own || in_flight(&serial)))
            {
                self.insert(Entry::adopted(record));
                news = true;
            }
        }
        self.unsettled.retain(|serial, _| !settled.contains(serial));
        news
    }

    /// Drops all that belongs to incarnations that another opening has taken over.
    fn let_go(&mut self, claimed_before: &BTreeSet<Incarnation>) {
        let (claimed, elsewhere) = (&self.claimed, &self.elsewhere);
        let lost = |incarnation: &Incarnation| {
            elsewhere.contains(incarnation)
                || (claimed_before.contains(incarnation) && !claimed.contains(incarnation))
        };
        self.entries.retain(|serial, _| !lost(&serial.incarnation));
        self.superiors.retain(|_, serial| !lost(&serial.incarnation));
        self.sites.retain(|incarnation, _| !lost(incarnation));
    }
}
