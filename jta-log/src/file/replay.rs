//! Telling a torn write from damage, and rebuilding the log state.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::block::{SegmentId, VERSION, offset};
use super::scan::SegmentScan;
use super::segment::{SEGMENTS, segment_index};
use super::{entry, io_error};
use crate::disk::Folder;
use crate::state::LogState;
use crate::{LogError, LogErrorKind};

/// One scan of both segments.
#[derive(Debug)]
pub(super) struct LogScan<'a> {
    folder: &'a Folder,
    scans: [Option<SegmentScan>; 2],
}

/// The newest generation that has its whole checkpoint.
#[derive(Debug)]
pub(super) struct Replayed {
    pub(super) segment: SegmentId,
    pub(super) log_state: LogState,
    /// Damage that the other copy of a block made up for.
    pub(super) bad_copy: Option<LogError>,
}

impl<'a> LogScan<'a> {
    pub(super) fn of(folder: &'a Folder) -> Result<Self, LogError> {
        let scan = |name| {
            let file = folder.open(name, false);
            file.and_then(|file| file.as_ref().map(SegmentScan::of).transpose())
                .map_err(|error| io_error(&folder.path().join(name), "read", error))
        };
        Ok(Self { folder, scans: [scan(SEGMENTS[0])?, scan(SEGMENTS[1])?] })
    }

    pub(super) fn digest(&self) -> [Option<(u64, u32)>; 2] {
        self.scans.each_ref().map(|scan| scan.as_ref().map(|s| (s.size, s.digest)))
    }

    /// Returns `None` if there is no log, or only the start of its creation.
    pub(super) fn replay(&self) -> Result<Option<Replayed>, LogError> {
        self.check_origin()?;
        let scans = match &self.scans {
            [None | Some(SegmentScan { size: 0, .. }), None] => return Ok(None),
            [Some(even), Some(odd)] => [even, odd],
            [even, _] => return Err(self.damaged(usize::from(even.is_some()), "is missing")),
        };
        let sealed = scans[0].sealed.max(scans[1].sealed);
        for (at, scan) in scans.iter().enumerate() {
            if scan.segment.is_some_and(|segment| segment_index(segment.generation) != at) {
                return Err(self.damaged(at, "holds what belongs in the other segment"));
            }
        }

        // A checkpoint may be torn only while the generation before it is whole and unsealed.
        let newest = scans.iter().filter_map(|s| s.segment).map(|segment| segment.generation).max();
        let newest = newest.unwrap_or(1);
        for generation in [newest, newest.saturating_sub(1)] {
            let scan = scans[segment_index(generation)];
            let Some(segment) = scan.segment.filter(|segment| segment.generation == generation)
            else {
                break;
            };
            if sealed >= Some(generation) {
                let lost = segment_index(generation) ^ 1;
                return Err(self.damaged(lost, "has lost its checkpoint at offset 0"));
            }
            let acknowledged = sealed.is_some_and(|sealed| sealed + 1 == generation);
            if let Some(replayed) = self.replay_generation(scan, segment, acknowledged)? {
                return Ok(Some(replayed));
            }
        }
        Err(self.damaged(segment_index(newest), "has no whole checkpoint at offset 0"))
    }

    /// Refuses files that are not all of one log that this release can read.
    fn check_origin(&self) -> Result<(), LogError> {
        let path = self.folder.path().display();
        let scans = || self.scans.iter().flatten();
        if let Some(version) = scans().find_map(|scan| scan.newer_format) {
            let message = format!(
                "the log in {path} has format {version}, and this release reads up to {VERSION}"
            );
            return Err(LogError::new(LogErrorKind::NewerFormat, message));
        }
        let mut logs = scans().flat_map(|scan| &scan.logs);
        let first = logs.next();
        let message = if let (Some(one), Some(other)) = (first, logs.find(|&l| Some(l) != first)) {
            format!("{path} mixes the files of two logs, {one} and {other}")
        } else if scans().any(|s| s.size > 0) && !scans().any(|s| s.recognised) {
            format!("{} and {} in {path} are not a transaction log", SEGMENTS[0], SEGMENTS[1])
        } else {
            return Ok(());
        };
        Err(LogError::new(LogErrorKind::Foreign, message))
    }

    /// Returns `None` if the checkpoint is torn. `acknowledged` says that it is known to have been
    /// durable.
    fn replay_generation(
        &self,
        scan: &SegmentScan,
        segment: SegmentId,
        acknowledged: bool,
    ) -> Result<Option<Replayed>, LogError> {
        let at = segment_index(segment.generation);
        // One batch is in flight at a time, so all before the last that left a trace were durable.
        let last = scan.slots.values().map(|slot| slot.header.batch).max().unwrap_or(0);
        if (acknowledged || last > 0) && scan.size < offset(segment.slots) {
            let (found, size) = (scan.size, offset(segment.slots));
            return Err(self.damaged(at, format_args!("is cut at offset {found} of {size}")));
        }

        let mut replayed =
            Replayed { segment, log_state: LogState::new(segment.log), bad_copy: None };
        let mut entries = Vec::new();
        let (mut batch, mut next) = (0, 0);
        while let Some(slot) = scan.slots.get(&next).filter(|slot| slot.header.batch == batch) {
            if !slot.both_copies && (batch < last || batch == 0 && acknowledged) {
                let place = offset(next);
                let what = format_args!(
                    "has one bad copy of the block at offset {place}; nothing is lost, and the \
                     next opening mends it"
                );
                replayed.bad_copy.get_or_insert_with(|| self.damaged(at, what));
            }
            entries.extend_from_slice(&slot.payload);
            next += 1;
            if next - batch == slot.header.span {
                entry::apply(&entries, &mut replayed.log_state).map_err(|error| {
                    let what =
                        format_args!("has a batch at offset {} where {error}", offset(batch));
                    self.error(error.kind(), at, what)
                })?;
                entries.clear();
                batch = next;
            }
        }
        if batch < last {
            let place = offset(next);
            let what = format_args!("has a bad batch at offset {place}, and a good one after it");
            return Err(self.damaged(at, what));
        }
        if !lists_its_incarnations(&replayed.log_state) {
            return Err(self.damaged(at, "names an incarnation that its checkpoint lacks"));
        }
        Ok((batch > 0).then_some(replayed))
    }

    fn damaged(&self, index: usize, what: impl Display) -> LogError {
        self.error(LogErrorKind::Damaged, index, what)
    }

    fn error(&self, kind: LogErrorKind, index: usize, what: impl Display) -> LogError {
        let path = self.folder.path().join(SEGMENTS[index]);
        LogError::new(kind, format!("the log file {} {what}", path.display()))
    }
}

fn lists_its_incarnations(log_state: &LogState) -> bool {
    let listed: BTreeSet<_> = log_state.incarnations().iter().copied().collect();
    log_state.incarnations_in_use().all(|incarnation| listed.contains(&incarnation))
}
