use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

use jta_xa::{BoxError, Flags, Gate, XaConnection, XaDataSource, XaResource, Xid};
use jta_xa_switch::{SwitchClient, SwitchConnection, SwitchSource};

use crate::native::{self, Record};

pub(crate) fn source(home: &Path) -> SwitchSource {
    SwitchSource::new(native::switch(), "berkeley", home.to_str().unwrap()).unwrap()
}

/// The open database, and the connection that keeps its environment open.
pub(crate) struct Records {
    pub(crate) source: SwitchSource,
    anchor: SwitchConnection,
}

impl Records {
    pub(crate) fn open(source: SwitchSource) -> Result<Self, BoxError> {
        let anchor = source.connect()?;
        anchor.client(Gate::open()).run(|| native::call("records_open"))??;
        Ok(Self { source, anchor })
    }

    /// Reads in a branch of its own, because only a branch does not wait for locks.
    pub(crate) fn committed(&self, number: u32) -> Result<Option<String>, BoxError> {
        static READS: AtomicU32 = AtomicU32::new(0);
        let xid = Xid::new(9, b"read", &READS.fetch_add(1, Ordering::Relaxed).to_be_bytes())?;
        let connection = self.source.connect()?;
        connection.start(&xid, Flags::NONE)?;
        let get = move || native::access("records_get", number, Record::default());
        let record = connection.client(Gate::open()).run(get)??;
        let text = str::from_utf8(&record)?.trim_end_matches('\0');
        Ok((!text.is_empty()).then(|| text.to_owned()))
    }
}

impl Drop for Records {
    fn drop(&mut self) {
        let closed = self.anchor.client(Gate::open()).run(|| native::call("records_close"));
        closed.unwrap().unwrap();
    }
}

pub(crate) fn put(client: &SwitchClient, number: u32, text: &str) -> Result<(), BoxError> {
    let mut record = Record::default();
    record[..text.len()].copy_from_slice(text.as_bytes());
    client.run(move || native::access("records_put", number, record))??;
    Ok(())
}
