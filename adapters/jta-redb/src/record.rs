//! The stored form of an unfinished branch. It uses nothing but `std`, so that a fuzz target can
//! include this file by its path.
//!
//! Numbers are little-endian. Keys and prefixes ascend strictly, so a record has one encoding.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | kind: 1 prepared, 2 heuristically committed, 3 heuristically rolled back |
//! | 8 | when it was prepared, in milliseconds since 1970 |
//! | 4 | number of keys; then for each: |
//! | 2 + n | the key's length, and the key |
//! | 1 | access: 1 read, 2 locked for update, 3 deleted, 4 put |
//! | 4 + n | only for a put: the value's length, and the value |
//! | 4 | number of scanned prefixes; then for each: |
//! | 2 + n | the prefix's length, and the prefix |
//!
//! A heuristic record ends after the time.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// What a transaction has done with a key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    ReadForUpdate,
    Delete,
    Put(Vec<u8>),
}

/// A transaction's changes and locks. Keys and prefixes take at most `u16::MAX` bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct ReadWriteSet {
    pub(crate) keys: BTreeMap<Vec<u8>, Access>,
    pub(crate) prefixes: BTreeSet<Vec<u8>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum State {
    Prepared(ReadWriteSet),
    Committed,
    RolledBack,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) prepared_at_millis: u64,
    pub(crate) state: State,
}

/// Why bytes are not a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Malformed(&'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl Record {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![match self.state {
            State::Prepared(_) => 1,
            State::Committed => 2,
            State::RolledBack => 3,
        }];
        bytes.extend(self.prepared_at_millis.to_le_bytes());
        if let State::Prepared(accesses) = &self.state {
            accesses.encode(&mut bytes);
        }
        bytes
    }

    /// Allocates only for bytes that are there, whatever a length or a count says.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let [kind] = reader.array()?;
        let prepared_at_millis = u64::from_le_bytes(reader.array()?);
        let state = match kind {
            1 => State::Prepared(ReadWriteSet::decode(&mut reader)?),
            2 => State::Committed,
            3 => State::RolledBack,
            _ => return Err(Malformed("its kind is unknown")),
        };
        if !reader.0.is_empty() {
            return Err(Malformed("bytes follow its end"));
        }
        Ok(Self { prepared_at_millis, state })
    }
}

impl ReadWriteSet {
    // The limits on a key and on a transaction keep every length within its field.
    fn encode(&self, bytes: &mut Vec<u8>) {
        let put_key = |bytes: &mut Vec<u8>, key: &[u8]| {
            bytes.extend((key.len() as u16).to_le_bytes());
            bytes.extend_from_slice(key);
        };
        bytes.extend((self.keys.len() as u32).to_le_bytes());
        for (key, access) in &self.keys {
            put_key(bytes, key);
            match access {
                Access::Read => bytes.push(1),
                Access::ReadForUpdate => bytes.push(2),
                Access::Delete => bytes.push(3),
                Access::Put(value) => {
                    bytes.push(4);
                    bytes.extend((value.len() as u32).to_le_bytes());
                    bytes.extend_from_slice(value);
                }
            }
        }
        bytes.extend((self.prefixes.len() as u32).to_le_bytes());
        self.prefixes.iter().for_each(|prefix| put_key(bytes, prefix));
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut accesses = Self::default();
        for _ in 0..reader.length()? {
            let key = reader.key_after(accesses.keys.keys().next_back())?;
            let access = match reader.array()? {
                [1] => Access::Read,
                [2] => Access::ReadForUpdate,
                [3] => Access::Delete,
                [4] => {
                    let length = reader.length()?;
                    Access::Put(reader.take(length)?.to_vec())
                }
                _ => return Err(Malformed("a key's access is unknown")),
            };
            accesses.keys.insert(key, access);
        }
        for _ in 0..reader.length()? {
            let prefix = reader.key_after(accesses.prefixes.last())?;
            accesses.prefixes.insert(prefix);
        }
        Ok(accesses)
    }
}

const CUT_SHORT: Malformed = Malformed("it is cut short");

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(CUT_SHORT)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| CUT_SHORT)
    }

    fn length(&mut self) -> Result<usize, Malformed> {
        usize::try_from(u32::from_le_bytes(self.array()?)).map_err(|_| CUT_SHORT)
    }

    fn key_after(&mut self, previous: Option<&Vec<u8>>) -> Result<Vec<u8>, Malformed> {
        let length = u16::from_le_bytes(self.array()?);
        let key = self.take(length.into())?;
        if previous.is_some_and(|previous| previous.as_slice() >= key) {
            return Err(Malformed("its keys are out of order"));
        }
        Ok(key.to_vec())
    }
}
