//! What a [`Server`](super::Server) has on its disk.

use std::collections::BTreeMap;

use jta_xa::{XaCode, Xid};

pub(super) type Writes = BTreeMap<String, String>;

#[derive(Clone)]
pub(super) enum Record {
    Data(Writes),
    Prepared(Xid, Writes),
    Heuristic(Xid, XaCode),
    Finished(Xid),
}

/// Forcing a record also forces every record before it. A crash loses the others.
#[derive(Default)]
pub(super) struct Log {
    records: Vec<Record>,
    forced: usize,
}

#[derive(Default)]
pub(super) struct Image {
    pub(super) data: Writes,
    pub(super) prepared: BTreeMap<Xid, Writes>,
    pub(super) heuristic: BTreeMap<Xid, XaCode>,
}

impl Log {
    pub(super) fn append(&mut self, records: impl IntoIterator<Item = Record>) {
        self.records.extend(records);
    }

    pub(super) fn force(&mut self) {
        self.forced = self.records.len();
    }

    /// Empties the log, and returns what survives a crash.
    pub(super) fn replay(&mut self, backwards: bool) -> Image {
        let Self { records, forced } = std::mem::take(self);
        let mut image = Image::default();
        for record in records.into_iter().take(forced) {
            match record {
                Record::Data(mut writes) => {
                    writes.retain(|key, _| !backwards || !image.data.contains_key(key));
                    image.data.extend(writes);
                }
                Record::Prepared(xid, writes) => _ = image.prepared.insert(xid, writes),
                Record::Heuristic(xid, code) => _ = image.heuristic.insert(xid, code),
                Record::Finished(xid) => {
                    image.prepared.remove(&xid);
                    image.heuristic.remove(&xid);
                }
            }
        }
        image
    }
}
