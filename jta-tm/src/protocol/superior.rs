//! Whose branch an imported transaction is.

use std::fmt;
use std::sync::Arc;

use jta_log::Record;
use jta_xa::Xid;

/// A superior's branch. The same XID under two names is two branches.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Superior {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) xid: Xid,
}

impl Superior {
    pub(crate) fn of(record: &Record) -> Option<Self> {
        let xid = record.superior.clone()?;
        Some(Self { name: record.superior_name.as_deref().map(Arc::from), xid })
    }

    pub(crate) fn write_into(&self, record: &mut Record) {
        record.superior = Some(self.xid.clone());
        record.superior_name = self.name.as_deref().map(str::to_owned);
    }
}

impl fmt::Display for Superior {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.xid.fmt(f)
    }
}
