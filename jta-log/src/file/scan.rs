//! Reading one segment, block by block.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use super::block::{BLOCK_SIZE, Block, Header, SLOT_SIZE, SegmentId};
use crate::LogId;
use crate::disk::File;

const READ_SIZE: u64 = 32 * SLOT_SIZE as u64;

/// A slot of which at least one block is good.
#[derive(Debug)]
pub(super) struct Slot {
    pub(super) header: Header,
    pub(super) payload: Vec<u8>,
    pub(super) both_copies: bool,
}

/// What the blocks of one file say. Memory goes only to bytes that passed their checksum.
#[derive(Debug, Default)]
pub(super) struct SegmentScan {
    pub(super) size: u64,
    /// Whether any block begins as ours do.
    pub(super) recognised: bool,
    pub(super) newer_format: Option<u16>,
    /// The logs that good blocks name: the first two of them.
    pub(super) logs: Vec<LogId>,
    /// The newest generation that a batch names.
    pub(super) segment: Option<SegmentId>,
    /// The slots of that generation.
    pub(super) slots: BTreeMap<u32, Slot>,
    /// The newest generation that has a seal.
    pub(super) sealed: Option<u64>,
    /// A checksum of the good blocks' checksums, which tells whether two scans saw the same.
    pub(super) digest: u32,
}

impl SegmentScan {
    pub(super) fn of(file: &File) -> io::Result<Self> {
        let mut scan = Self::default();
        let size = file.size()?;
        let mut buffer = vec![0; size.min(READ_SIZE) as usize];
        while scan.size < size {
            let count = read_fully(file, &mut buffer, scan.size)?;
            for block in buffer[..count].chunks(BLOCK_SIZE) {
                scan.note(Block::parse(block, scan.size / SLOT_SIZE as u64));
                scan.size += block.len() as u64;
            }
            if count < buffer.len() {
                break;
            }
        }
        Ok(scan)
    }

    fn note(&mut self, block: Block<'_>) {
        self.recognised |= !matches!(block, Block::Blank);
        match block {
            Block::Blank | Block::Bad => {}
            Block::Newer(version) => self.newer_format = Some(version),
            Block::Good { header, checksum, payload } => {
                self.digest = crc32c::crc32c_append(self.digest, &checksum.to_be_bytes());
                self.note_good(header, payload);
            }
        }
    }

    fn note_good(&mut self, header: Header, payload: &[u8]) {
        let segment = header.segment;
        if self.logs.len() < 2 && !self.logs.contains(&segment.log) {
            self.logs.push(segment.log);
        }
        if header.is_seal() {
            self.sealed = self.sealed.max(Some(segment.generation));
            return;
        }
        if self.segment.is_none_or(|newest| newest.generation < segment.generation) {
            self.segment = Some(segment);
            self.slots.clear();
        }
        if self.segment == Some(segment) {
            self.slots
                .entry(header.slot)
                .and_modify(|slot| slot.both_copies = true)
                .or_insert_with(|| Slot { header, payload: payload.to_vec(), both_copies: false });
        }
    }
}

/// Fills `buffer`, unless the file ends first.
fn read_fully(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
