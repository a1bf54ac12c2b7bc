use std::fmt;

use jta_xa::{TransactionId, Xid};

/// The random id that a log gets when it is created.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LogId([u8; 16]);

impl LogId {
    /// The id with these bytes.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// Its bytes, with which the id of each of its transactions begins.
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LogId({self})")
    }
}

/// A random number, drawn each time a log is opened. It is durable before a transaction uses it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Incarnation(u64);

impl Incarnation {
    /// The incarnation with this number.
    pub const fn from_number(number: u64) -> Self {
        Self(number)
    }

    /// Its number.
    pub const fn number(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Incarnation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for Incarnation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Incarnation({self})")
    }
}

/// A transaction id, taken apart: the log, the incarnation and a counter. No clock and no host name
/// goes into it.
///
/// As a global transaction id it is those three, big-endian, in 32 bytes. A branch's qualifier is
/// its number in four more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Serial {
    /// The log that decides the transaction.
    pub log: LogId,
    /// The incarnation under which it began.
    pub incarnation: Incarnation,
    /// What tells it from the others of that incarnation.
    pub counter: u64,
}

impl Serial {
    /// The format id of our XIDs: `JTA1` in ASCII.
    pub const FORMAT_ID: i32 = 0x4A54_4131;

    #[inline]
    fn to_bytes(self) -> [u8; 32] {
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&self.log.0);
        bytes[16..24].copy_from_slice(&self.incarnation.0.to_be_bytes());
        bytes[24..].copy_from_slice(&self.counter.to_be_bytes());
        bytes
    }

    /// The transaction's id.
    #[inline]
    pub fn transaction_id(self) -> TransactionId {
        TransactionId::new(&self.to_bytes()).expect("32 bytes fit a transaction id")
    }

    /// The XID of the transaction's branch with this number.
    #[inline]
    pub fn xid(self, branch: u32) -> Xid {
        Xid::new(Self::FORMAT_ID, &self.to_bytes(), &branch.to_be_bytes())
            .expect("32 and 4 bytes fit an XID")
    }

    /// Takes a transaction id apart, if it has our length.
    pub fn from_transaction_id(id: &TransactionId) -> Option<Self> {
        let (log, rest) = id.as_bytes().split_first_chunk()?;
        let (incarnation, counter) = rest.split_first_chunk()?;
        Some(Self {
            log: LogId(*log),
            incarnation: Incarnation(u64::from_be_bytes(*incarnation)),
            counter: u64::from_be_bytes(counter.try_into().ok()?),
        })
    }

    /// Takes an XID apart into the transaction and the branch's number, if it has our format.
    pub fn from_xid(xid: &Xid) -> Option<(Self, u32)> {
        if xid.format_id() != Self::FORMAT_ID {
            return None;
        }
        let branch = u32::from_be_bytes(xid.branch_qualifier().try_into().ok()?);
        Some((Self::from_transaction_id(&xid.transaction_id()?)?, branch))
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.transaction_id().fmt(f)
    }
}
