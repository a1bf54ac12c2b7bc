//! Writing the two segments.
//!
//! They take turns. Each turn, a generation, begins with a checkpoint of the whole log state, so
//! only the newest generation is ever needed and an old record pins nothing.

use std::io::{self, ErrorKind};

use super::block::{Header, PAYLOAD_SIZE, SLOT_SIZE, SegmentId, offset};
use crate::disk::{File, Folder};

pub(super) const SEGMENTS: [&str; 2] = ["jta-0.log", "jta-1.log"];
const TEMP_FILE: &str = "jta-new.tmp";

/// The room for batches that an instance starts with. It is small so that opening is cheap.
const FIRST_ROOM: u32 = 8;

/// The most that is written in one call.
const WRITE_SIZE: usize = 32 * SLOT_SIZE;

/// Which of the [`SEGMENTS`] holds a generation.
pub(super) fn segment_index(generation: u64) -> usize {
    (generation % 2) as usize
}

#[derive(Debug)]
pub(super) struct Segments {
    current: File,
    spare: File,
    segment: SegmentId,
    next_slot: u32,
    /// The slots that a generation leaves for batches. It grows with each, up to `full_room`.
    room: u32,
    full_room: u32,
    buffer: Vec<u8>,
}

impl Segments {
    /// Starts the generation after `read`, which is in `last`.
    ///
    /// What was read may exist in the page cache alone, even after a flush that succeeds now: a
    /// flush that failed marks its pages clean. The older segment may thus be the only durable one,
    /// so it is not overwritten but replaced, in one step, by a file that is durable already.
    pub(super) fn begin(
        folder: &Folder,
        last: File,
        read: SegmentId,
        checkpoint: &[u8],
    ) -> io::Result<Self> {
        // The instance before may have died after its rename. Ours must not outlast that one.
        folder.flush()?;
        let temp = folder.create_file(TEMP_FILE)?;
        folder.copy_access(&last, &temp);
        // A power cut may have left `last` short of the slot for its seal.
        let sealable = last.size()? >= offset(Header::seal(read).slot);
        let full_room = folder.segment_slots();
        let mut segments = Self {
            current: last,
            spare: temp,
            segment: read,
            next_slot: 0,
            room: FIRST_ROOM.min(full_room),
            full_room,
            buffer: Vec::new(),
        };
        segments.write_checkpoint(checkpoint)?;
        folder.rename(TEMP_FILE, SEGMENTS[segment_index(segments.segment.generation)])?;
        folder.flush()?;
        if sealable {
            segments.seal(read);
        }
        Ok(segments)
    }

    pub(super) fn has_room(&self, batch: &[u8]) -> bool {
        span(batch) < self.segment.slots - self.next_slot
    }

    /// Writes a batch that there is room for, with one flush.
    pub(super) fn append(&mut self, batch: &[u8]) -> io::Result<()> {
        self.write_batch(batch)?;
        self.current.flush()
    }

    /// Starts the next generation in the spare segment, with one flush.
    pub(super) fn rotate(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        let ended = self.segment;
        self.room = self.room.saturating_mul(4).min(self.full_room);
        self.write_checkpoint(checkpoint)?;
        self.seal(ended);
        Ok(())
    }

    fn write_checkpoint(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        // Room in proportion to a large checkpoint keeps its cost for each batch constant.
        let slots = span(checkpoint) + self.room.max(span(checkpoint) / 2) + 1;
        let generation = self.segment.generation.checked_add(1).ok_or(ErrorKind::InvalidData)?;
        std::mem::swap(&mut self.current, &mut self.spare);
        let found = self.current.size()?;
        // A segment that is somewhat too large keeps its size, so that sizes settle.
        let slots = match u32::try_from(found / SLOT_SIZE as u64) {
            Ok(found) if (slots..slots + slots / 2).contains(&found) => found,
            _ => slots,
        };
        self.segment = SegmentId { generation, slots, ..self.segment };
        self.next_slot = 0;

        let size = offset(slots);
        if found > size {
            self.current.truncate(size)?;
        }
        self.write_batch(checkpoint)?;
        // Zeros are written, not left as a hole, so that no later flush has to allocate.
        for start in (found.max(offset(self.next_slot))..size).step_by(SLOT_SIZE) {
            let count = (size - start).min(SLOT_SIZE as u64) as usize;
            write_all(&self.current, &[0; SLOT_SIZE][..count], start)?;
        }
        self.current.flush()
    }

    fn write_batch(&mut self, batch: &[u8]) -> io::Result<()> {
        let first = self.next_slot;
        let mut header =
            Header { segment: self.segment, slot: first, batch: first, span: span(batch) };
        for part in batch.chunks(WRITE_SIZE / SLOT_SIZE * PAYLOAD_SIZE) {
            let start = offset(header.slot);
            self.buffer.clear();
            for payload in part.chunks(PAYLOAD_SIZE) {
                header.put_slot(payload, &mut self.buffer);
                header.slot += 1;
            }
            write_all(&self.current, &self.buffer, start)?;
        }
        self.next_slot = header.slot;
        Ok(())
    }

    /// Notes in the spare segment that a durable generation follows it, so that the loss of that
    /// one is not taken for a torn checkpoint. No crash needs the note: it gets no flush, and may
    /// fail.
    fn seal(&mut self, ended: SegmentId) {
        let header = Header::seal(ended);
        self.buffer.clear();
        header.put_slot(&[], &mut self.buffer);
        let _ = write_all(&self.spare, &self.buffer, offset(header.slot));
    }
}

/// The slots that a batch takes. The log state's limits keep it far below `u32::MAX`.
fn span(batch: &[u8]) -> u32 {
    batch.len().div_ceil(PAYLOAD_SIZE) as u32
}

fn write_all(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write_at(bytes, offset) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(count) => {
                bytes = &bytes[count..];
                offset += count as u64;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
