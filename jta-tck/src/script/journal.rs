use std::fmt;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use jta_xa::{Flags, XaCode, Xid};

use super::ScriptedSource;
use crate::wait::lock;

/// A kind of call to a scripted resource. Each is the method of that name in `jta-xa`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// `XaDataSource::connect`.
    Connect,
    /// `XaConnection::ping`.
    Ping,
    /// `XaResource::start` or `start_with`.
    Start,
    /// `XaResource::end`.
    End,
    /// `XaResource::prepare`.
    Prepare,
    /// `XaResource::commit`. In one phase, its flags are `ONE_PHASE`.
    Commit,
    /// `XaResource::rollback`.
    Rollback,
    /// `XaResource::forget`.
    Forget,
    /// `XaResource::recover`.
    Recover,
    /// `XaResource::interrupt`.
    Interrupt,
    /// `XaResource::is_same_rm`.
    IsSameRm,
    /// `XaResource::set_transaction_timeout`.
    SetTransactionTimeout,
    /// `MarkerStore::commit_with_marker`.
    CommitWithMarker,
    /// `MarkerStore::settle`.
    Settle,
    /// `MarkerStore::markers`.
    Markers,
    /// `MarkerStore::delete_markers`.
    DeleteMarkers,
    /// No call, but a [note](Journal::note) by the test.
    Note,
    /// `XaResource::open_snapshot`.
    OpenSnapshot,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Connect => "connect",
            Self::Ping => "ping",
            Self::Start => "start",
            Self::End => "end",
            Self::Prepare => "prepare",
            Self::Commit => "commit",
            Self::Rollback => "rollback",
            Self::Forget => "forget",
            Self::Recover => "recover",
            Self::Interrupt => "interrupt",
            Self::IsSameRm => "is_same_rm",
            Self::SetTransactionTimeout => "set_transaction_timeout",
            Self::CommitWithMarker => "commit_with_marker",
            Self::Settle => "settle",
            Self::Markers => "markers",
            Self::DeleteMarkers => "delete_markers",
            Self::Note => "note",
            Self::OpenSnapshot => "open_snapshot",
        })
    }
}

/// One recorded call. It displays as `bank.end(SUCCESS)`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Call {
    /// The name of the resource, or the text of a note.
    pub resource: String,
    /// The connection. Each resource counts its own from 1; a note has 0.
    pub connection: u64,
    /// The thread that made the call.
    pub thread: ThreadId,
    /// What was called.
    pub method: Method,
    /// The branch, if the call names one.
    pub xid: Option<Xid>,
    /// The flags, if the call takes any.
    pub flags: Flags,
    /// How it ended. `None` while it runs, or if it panicked or was cancelled.
    pub result: Option<Result<(), XaCode>>,
}

impl Call {
    pub(super) fn new(resource: &str, connection: u64, method: Method) -> Self {
        let (resource, thread) = (resource.to_owned(), thread::current().id());
        Self { resource, connection, thread, method, xid: None, flags: Flags::NONE, result: None }
    }

    /// Whether traces show it. They leave out what a manager does in the background.
    pub(super) fn is_traced(&self) -> bool {
        self.xid.is_some() || self.method == Method::Note
    }

    pub(super) fn without_resource(&self) -> String {
        let flags: Vec<_> = self.flags.iter_names().map(|(name, _)| name).collect();
        match flags.as_slice() {
            [] => self.method.to_string(),
            _ => format!("{}({})", self.method, flags.join("|")),
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.method {
            Method::Note => f.write_str(&self.resource),
            _ => write!(f, "{}.{}", self.resource, self.without_resource()),
        }
    }
}

/// The calls to several scripted resources, in the order in which they began. It keeps them all,
/// until it is [cleared](Self::clear). Clones are the same journal.
#[derive(Debug, Clone, Default)]
pub struct Journal(Arc<Mutex<Entries>>);

#[derive(Debug, Default)]
struct Entries {
    cleared: usize,
    calls: Vec<Call>,
}

impl Journal {
    /// An empty journal.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes a resource that records its calls here. Give each its own name.
    pub fn source(&self, name: &str) -> ScriptedSource {
        ScriptedSource::in_journal(name, self.clone())
    }

    /// Records an event of the test's own, such as a callback, among the calls.
    pub fn note(&self, text: &str) {
        self.record(Call { result: Some(Ok(())), ..Call::new(text, 0, Method::Note) });
    }

    /// Every call and note.
    pub fn calls(&self) -> Vec<Call> {
        lock(&self.0).calls.clone()
    }

    /// The notes and the calls that name a branch, as text: `["a.start", "a.end(SUCCESS)",
    /// "a.commit(ONE_PHASE)"]`.
    pub fn trace(&self) -> Vec<String> {
        lock(&self.0).calls.iter().filter(|call| call.is_traced()).map(Call::to_string).collect()
    }

    /// Drops what has been recorded so far.
    pub fn clear(&self) {
        let mut entries = lock(&self.0);
        entries.cleared += entries.calls.len();
        entries.calls.clear();
    }

    pub(super) fn record(&self, call: Call) -> usize {
        let mut entries = lock(&self.0);
        entries.calls.push(call);
        entries.cleared + entries.calls.len() - 1
    }

    pub(super) fn complete(&self, position: usize, result: Result<(), XaCode>) {
        let mut entries = lock(&self.0);
        let index = position.checked_sub(entries.cleared);
        if let Some(call) = index.and_then(|index| entries.calls.get_mut(index)) {
            call.result = Some(result);
        }
    }
}
