//! The frames between this process and the helper. Both ends come from one build, so the format
//! has no version. Numbers are big-endian, as in Java.
//!
//! A request is its length, a call number, a connection number, an operation and its fields. A
//! reply is its length, the call number, the state of the connection, and a result or a failure.

use std::io::{self, Read};

use jta_xa::Xid;

use crate::Error;

/// The same as in `Reply.java`.
pub(crate) const MAX_FRAME_SIZE: usize = 64 << 20;
const LENGTH_SIZE: usize = 4;

/// In the order of `Request.Operation` in the helper.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Operation {
    Heartbeat,
    Open,
    Close,
    Interrupt,
    Ping,
    Check,
    Start,
    End,
    Prepare,
    Commit,
    Rollback,
    Forget,
    Recover,
    GetTimeout,
    SetTimeout,
    Execute,
    ExecuteBatch,
    Query,
    Fetch,
    CloseCursor,
    BeginLocal,
    EndLocal,
}

/// It may hold a password, so it has no `Debug`.
pub(crate) struct Request(Vec<u8>);

impl Request {
    pub(crate) fn new(connection: u64, operation: Operation) -> Self {
        let mut header = Vec::with_capacity(256);
        header.extend([0; LENGTH_SIZE]);
        Self(header).long(0).long(connection as i64).byte(operation as u8)
    }

    pub(crate) fn byte(mut self, value: u8) -> Self {
        self.0.push(value);
        self
    }

    pub(crate) fn boolean(self, value: bool) -> Self {
        self.byte(value.into())
    }

    pub(crate) fn int(mut self, value: i32) -> Self {
        self.0.extend(value.to_be_bytes());
        self
    }

    pub(crate) fn long(mut self, value: i64) -> Self {
        self.0.extend(value.to_be_bytes());
        self
    }

    /// A count that does not fit belongs to a frame that is too large to be sent.
    pub(crate) fn count(self, count: usize) -> Self {
        self.int(count.try_into().unwrap_or(i32::MAX))
    }

    pub(crate) fn bytes(self, value: impl AsRef<[u8]>) -> Self {
        let mut request = self.count(value.as_ref().len());
        request.0.extend(value.as_ref());
        request
    }

    pub(crate) fn xid(self, xid: &Xid) -> Self {
        self.int(xid.format_id()).bytes(xid.global_transaction_id()).bytes(xid.branch_qualifier())
    }

    pub(crate) fn into_frame(mut self, call: u64) -> Result<Vec<u8>, Error> {
        let size = self.0.len() - LENGTH_SIZE;
        if size > MAX_FRAME_SIZE {
            let message = format!("the call takes {size} bytes, and the limit is {MAX_FRAME_SIZE}");
            return Err(Error::invalid(message));
        }
        self.0[..LENGTH_SIZE].copy_from_slice(&(size as u32).to_be_bytes());
        self.0[LENGTH_SIZE..][..size_of::<u64>()].copy_from_slice(&call.to_be_bytes());
        Ok(self.0)
    }
}

/// The fields of a reply that are still to be read.
pub(crate) struct Reader {
    frame: Vec<u8>,
    position: usize,
}

impl Reader {
    pub(crate) fn receive(input: &mut impl Read) -> io::Result<Self> {
        let mut length = [0; LENGTH_SIZE];
        input.read_exact(&mut length)?;
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_FRAME_SIZE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut frame = vec![0; length];
        input.read_exact(&mut frame)?;
        Ok(Self::of(frame))
    }

    pub(crate) fn of(frame: Vec<u8>) -> Self {
        Self { frame, position: 0 }
    }

    pub(crate) fn malformed() -> Error {
        Error::lost("the JVM sent a malformed reply")
    }

    fn take(&mut self, size: usize) -> Result<&[u8], Error> {
        let taken = self.frame[self.position..].get(..size).ok_or_else(Self::malformed)?;
        self.position += size;
        Ok(taken)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.take(N)?.try_into().map_err(|_| Self::malformed())
    }

    pub(crate) fn byte(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    pub(crate) fn boolean(&mut self) -> Result<bool, Error> {
        Ok(self.byte()? != 0)
    }

    pub(crate) fn int(&mut self) -> Result<i32, Error> {
        self.array().map(i32::from_be_bytes)
    }

    pub(crate) fn long(&mut self) -> Result<i64, Error> {
        self.array().map(i64::from_be_bytes)
    }

    pub(crate) fn count(&mut self) -> Result<usize, Error> {
        self.int()?.try_into().map_err(|_| Self::malformed())
    }

    pub(crate) fn bytes(&mut self) -> Result<Vec<u8>, Error> {
        let size = self.count()?;
        self.take(size).map(<[u8]>::to_vec)
    }

    pub(crate) fn text(&mut self) -> Result<String, Error> {
        String::from_utf8(self.bytes()?).map_err(|_| Self::malformed())
    }

    pub(crate) fn texts(&mut self) -> Result<Vec<String>, Error> {
        (0..self.count()?).map(|_| self.text()).collect()
    }
}
