//! The unit that a segment is written in. A slot holds one block twice.

use crate::LogId;

pub(super) const BLOCK_SIZE: usize = 4096;
pub(super) const SLOT_SIZE: usize = 2 * BLOCK_SIZE;
const HEADER_SIZE: usize = 56;
pub(super) const PAYLOAD_SIZE: usize = BLOCK_SIZE - HEADER_SIZE;

const MAGIC: [u8; 8] = *b"JTA-LOG\n";
pub(super) const VERSION: u16 = 1;

/// Where the bytes under the checksum start.
const CHECKED: usize = 12;

/// Which use of which log's segment a block belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SegmentId {
    pub(super) log: LogId,
    pub(super) generation: u64,
    /// The slots of the segment. The last one is kept for the seal.
    pub(super) slots: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) segment: SegmentId,
    pub(super) slot: u32,
    /// The first slot of the block's batch, which is also that batch's number.
    pub(super) batch: u32,
    /// The slots of that batch. A seal has none.
    pub(super) span: u32,
}

impl Header {
    pub(super) fn seal(segment: SegmentId) -> Self {
        let slot = segment.slots - 1;
        Self { segment, slot, batch: slot, span: 0 }
    }

    pub(super) fn is_seal(&self) -> bool {
        self.span == 0
    }

    /// Appends the slot that holds `payload`, which must fit a block.
    pub(super) fn put_slot(&self, payload: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&MAGIC);
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&((HEADER_SIZE + payload.len()) as u16).to_be_bytes());
        out.extend_from_slice(&VERSION.to_be_bytes());
        out.extend_from_slice(self.segment.log.as_bytes());
        out.extend_from_slice(&self.segment.generation.to_be_bytes());
        for number in [self.segment.slots, self.slot, self.batch, self.span] {
            out.extend_from_slice(&number.to_be_bytes());
        }
        out.extend_from_slice(payload);
        let checksum = crc32c::crc32c(&out[start + CHECKED..]);
        out[start + MAGIC.len()..start + CHECKED].copy_from_slice(&checksum.to_be_bytes());
        out.extend_from_slice(&[0; PAYLOAD_SIZE][payload.len()..]);
        out.extend_from_within(start..);
    }
}

/// What a block turns out to be.
#[derive(Debug)]
pub(super) enum Block<'a> {
    /// It does not begin as ours do.
    Blank,
    /// It fails its checks.
    Bad,
    /// It is whole, in a format of this later version.
    Newer(u16),
    Good {
        header: Header,
        checksum: u32,
        payload: &'a [u8],
    },
}

impl<'a> Block<'a> {
    /// Reads a block that was found in `slot`.
    pub(super) fn parse(bytes: &'a [u8], slot: u64) -> Self {
        match bytes.strip_prefix(&MAGIC) {
            Some(rest) => Self::check(rest, slot).unwrap_or(Self::Bad),
            None => Self::Blank,
        }
    }

    fn check(mut bytes: &'a [u8], slot: u64) -> Option<Self> {
        let checksum = u32::from_be_bytes(take(&mut bytes)?);
        let used = usize::from(u16::from_be_bytes(*bytes.first_chunk()?));
        let mut bytes = bytes.get(..used.checked_sub(CHECKED)?)?;
        if crc32c::crc32c(bytes) != checksum {
            return None;
        }
        take::<2>(&mut bytes)?;
        match u16::from_be_bytes(take(&mut bytes)?) {
            0 => return None,
            VERSION => {}
            newer => return Some(Self::Newer(newer)),
        }
        let log = LogId::from_bytes(take(&mut bytes)?);
        let generation = u64::from_be_bytes(take(&mut bytes)?);
        let mut number = || take(&mut bytes).map(u32::from_be_bytes);
        let segment = SegmentId { log, generation, slots: number()? };
        let header = Header { segment, slot: number()?, batch: number()?, span: number()? };
        let in_place = u64::from(header.slot) == slot && header.slot < segment.slots;
        in_place.then_some(Self::Good { header, checksum, payload: bytes })
    }
}

/// Takes the first `N` bytes off `bytes`.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Where a slot starts in its file.
pub(super) fn offset(slot: u32) -> u64 {
    u64::from(slot) * SLOT_SIZE as u64
}
