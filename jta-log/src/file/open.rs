//! Opening a log, and looking at one without opening it.

use std::io::{self, ErrorKind};

use super::block::SegmentId;
use super::group_commit::GroupCommit;
use super::replay::{LogScan, Replayed};
use super::segment::{SEGMENTS, Segments, segment_index};
use super::{FileLog, entry, io_error};
use crate::disk::{File, Folder};
use crate::state::LogState;
use crate::sync::Mutex;
use crate::{Contents, Incarnation, LogError, LogErrorKind, LogId};

/// How often a reader reads a log that is different, and unsound, each time.
const MAX_SCANS: u32 = 1000;

/// What to do about a folder that has no log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfAbsent {
    Create,
    Fail,
}

/// How much a reader asks of a log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    /// That it would open.
    Readable,
    /// That both copies of every acknowledged block are good.
    BothCopies,
}

pub(crate) fn open(folder: &Folder, if_absent: IfAbsent) -> Result<FileLog, LogError> {
    let failed = |error| io_error(folder.path(), "open the log in", error);
    let exists = |name| folder.open(name, false).map(|file| file.is_some()).map_err(failed);
    if !exists(SEGMENTS[0])? && !exists(SEGMENTS[1])? {
        match if_absent {
            IfAbsent::Create => folder.create().map_err(failed)?,
            IfAbsent::Fail => return Err(not_found(folder)),
        }
    }
    let lock = folder.lock().map_err(failed)?.map_err(|holder| {
        let message = format!("the log in {} is in use by {holder}", folder.path().display());
        LogError::new(LogErrorKind::Locked, message)
    })?;

    let replayed = LogScan::of(folder)?.replay()?;
    let (last, segment, mut log_state) = match replayed {
        Some(Replayed { segment, log_state, .. }) => {
            let last =
                folder.open(SEGMENTS[segment_index(segment.generation)], true).map_err(failed)?;
            (last.ok_or_else(|| failed(ErrorKind::NotFound.into()))?, segment, log_state)
        }
        None if if_absent == IfAbsent::Create => create(folder).map_err(failed)?,
        None => return Err(not_found(folder)),
    };
    lock.record_holder();

    let number = u64::from_be_bytes(folder.random().map_err(failed)?);
    let incarnation = Incarnation::from_number(number);
    log_state.begin(incarnation);
    let mut checkpoint = Vec::new();
    entry::put_checkpoint(&mut checkpoint, &log_state);
    let segments = Segments::begin(folder, last, segment, &checkpoint).map_err(failed)?;
    Ok(FileLog {
        id: segment.log,
        incarnation,
        group: GroupCommit::new(folder.path().to_owned(), log_state, segments),
        process: lock.process(),
        lock: Mutex::new(Some(lock)),
    })
}

/// Makes generation 0, an empty file. Its name is durable before that of generation 1, so a log
/// that lacks a segment has lost it.
fn create(folder: &Folder) -> io::Result<(File, SegmentId, LogState)> {
    let log = LogId::from_bytes(folder.random()?);
    let file = folder.create_file(SEGMENTS[0])?;
    folder.flush()?;
    Ok((file, SegmentId { log, generation: 0, slots: 1 }, LogState::new(log)))
}

/// Reads a log that may be in use.
///
/// A scan takes time, so beside a writer it can see a later batch without an earlier one. A
/// fault therefore counts only when the next scan sees the very same blocks.
pub(crate) fn inspect(folder: &Folder, check: Check) -> Result<Contents, LogError> {
    let in_use =
        || folder.is_locked().map_err(|error| io_error(folder.path(), "read the log in", error));
    let mut previous = None;
    for _ in 0..MAX_SCANS {
        let was_in_use = in_use()?;
        let scan = LogScan::of(folder)?;
        let fault = match scan.replay() {
            Ok(None) => return Err(not_found(folder)),
            Ok(Some(Replayed { bad_copy: Some(fault), .. })) if check == Check::BothCopies => fault,
            Ok(Some(Replayed { log_state, .. })) => {
                let running = was_in_use || in_use()?;
                let mut contents = log_state.contents()?;
                contents.elsewhere.extend(contents.claimed.pop_if(|_| running));
                return Ok(contents);
            }
            Err(fault) => fault,
        };
        if previous.replace(scan.digest()) == Some(scan.digest()) {
            return Err(fault);
        }
    }
    let message = format!("the log in {} changes too fast to be read", folder.path().display());
    Err(LogError::new(LogErrorKind::Io, message))
}

fn not_found(folder: &Folder) -> LogError {
    LogError::new(LogErrorKind::NotFound, format!("there is no log in {}", folder.path().display()))
}
