//! Wrappers that stop a commit at an exact state, although its branches run side by side.
//!
//! A step is a call and a name: `prepare a`, `vote sub`, `force log`, `site log`, `marker b`,
//! `commit a`. One that is not armed never begins, and when the last armed one has returned the
//! process is killed.

use std::collections::BTreeSet;
use std::sync::Mutex;

use jta_log::{
    Contents, Decision, Incarnation, Log, LogError, LogId, MarkerSite, Record, Serial, WriteError,
};
use jta_xa::{
    Flags, Gate, Marker, MarkerStore, ResourceInfo, TransactionId, Vote, XaConnection,
    XaDataSource, XaResource, XaResult, Xid,
};
use rustix::process::{Signal, getpid, kill_process};

static TO_COME: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

pub(crate) fn arm(steps: &[String]) {
    TO_COME.lock().unwrap().extend(steps.iter().cloned());
}

/// A source, a connection or a log, with its name.
pub(crate) struct Wired<T>(pub(crate) &'static str, pub(crate) T);

impl<T> Wired<T> {
    fn step<R, E>(&self, call: &str, act: impl FnOnce() -> Result<R, E>) -> Result<R, E> {
        let step = format!("{call} {}", self.0);
        let armed = TO_COME.lock().unwrap().contains(&step);
        let answer = if armed { Some(act()?) } else { None };
        let mut to_come = TO_COME.lock().unwrap();
        to_come.remove(&step);
        if to_come.is_empty() {
            kill_process(getpid(), Signal::KILL).unwrap();
        }
        drop(to_come);
        loop {
            match answer {
                Some(answer) => return Ok(answer),
                None => std::thread::park(),
            }
        }
    }
}

/// Methods that are passed on to `$target` as they are.
macro_rules! pass {
    ($this:ident => $target:expr; $($name:ident($($arg:ident: $type:ty),*) $(-> $out:ty)?;)*) => {
        $(fn $name(&self, $($arg: $type),*) $(-> $out)? {
            let $this = self;
            $target.$name($($arg),*)
        })*
    };
}

impl<S: XaDataSource> XaDataSource for Wired<S> {
    type Connection = Wired<S::Connection>;

    fn connect(&self) -> XaResult<Self::Connection> {
        Ok(Wired(self.0, self.1.connect()?))
    }
}

impl<C: XaConnection> XaConnection for Wired<C> {
    type Client = C::Client;

    pass! { this => this.1;
        client(gate: Gate) -> C::Client;
        is_reusable() -> bool;
        ping() -> XaResult<()>;
    }
}

impl<C: XaResource> XaResource for Wired<C> {
    pass! { this => this.1;
        info() -> &ResourceInfo;
        start(xid: &Xid, flags: Flags) -> XaResult<()>;
        end(xid: &Xid, flags: Flags) -> XaResult<()>;
        rollback(xid: &Xid) -> XaResult<()>;
        forget(xid: &Xid) -> XaResult<()>;
        recover(flags: Flags) -> XaResult<Vec<Xid>>;
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        self.step("prepare", || self.1.prepare(xid))
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        self.step("commit", || self.1.commit(xid, one_phase))
    }

    fn marker_store(&self) -> Option<&dyn MarkerStore> {
        self.1.marker_store().map(|_| self as _)
    }
}

impl<C: XaResource> MarkerStore for Wired<C> {
    pass! { this => this.1.marker_store().unwrap();
        settle(transaction: &TransactionId) -> XaResult<Option<Marker>>;
        markers(prefix: &[u8]) -> XaResult<Vec<Marker>>;
        delete_markers(transactions: &[TransactionId]) -> XaResult<()>;
    }

    fn commit_with_marker(&self, xid: &Xid, marker: &Marker) -> XaResult<()> {
        self.step("marker", || self.1.marker_store().unwrap().commit_with_marker(xid, marker))
    }
}

impl<L: Log> Log for Wired<L> {
    pass! { this => this.1;
        id() -> LogId;
        incarnation() -> Incarnation;
        retire(serial: Serial);
        flush() -> Result<(), LogError>;
        claim() -> Result<Contents, LogError>;
        close() -> Result<(), LogError>;
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        let call = if records[0].decision == Decision::InDoubt { "vote" } else { "force" };
        self.step(call, || self.1.force(records))
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.step("amend", || self.1.amend(record))
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.step("site", || self.1.add_marker_site(site))
    }
}
