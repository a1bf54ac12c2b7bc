//! One run of one case: a fresh manager, scripted resources, and one journal of what they all did.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_api::{
    BoxError, ErrorKind, Status, Synchronization, Transaction, TransactionManager,
    TransactionSynchronizationRegistry,
};
use jta_xa::{Flags, XaDataSource, Xid};

use crate::script::{
    Answer, BranchState, Call, Journal, Method, ScriptedConnection, ScriptedSource,
};
use crate::verdict::{Check, ensure, equal, fail};
use crate::wait::{self, lock};
use crate::worker::Worker;

/// Makes a call, records it, and checks that it succeeds.
macro_rules! ok {
    ($context:ident, $call:expr) => {
        $context.succeeds(stringify!($call), $call)
    };
}

/// Makes a call, records it, and checks that it fails with one of the kinds.
macro_rules! refused {
    ($context:ident, $call:expr, $($kind:ident)|+) => {
        $context.fails(stringify!($call), $call, &[$(jta_api::ErrorKind::$kind),+])
    };
}

pub(super) type Registry = Arc<dyn TransactionSynchronizationRegistry>;

#[derive(Clone)]
pub(super) struct Context {
    pub(super) tm: Arc<dyn TransactionManager>,
    pub(super) journal: Journal,
    pub(super) patience: Duration,
    sources: Arc<Mutex<Vec<ScriptedSource>>>,
}

/// A registered resource, and one connection to it.
#[derive(Clone)]
pub(super) struct Participant {
    pub(super) source: ScriptedSource,
    pub(super) connection: Arc<ScriptedConnection>,
}

impl Participant {
    pub(super) fn enlist(&self, tx: &Arc<dyn Transaction>) -> jta_api::Result<()> {
        tx.enlist_resource(self.source.name(), self.connection.clone())
    }

    pub(super) fn delist(&self, tx: &Arc<dyn Transaction>, flags: Flags) -> jta_api::Result<()> {
        tx.delist_resource(&*self.connection, flags)
    }

    fn connect(source: ScriptedSource) -> Check<Self> {
        let connection = source.connect().or_else(|error| fail("a scripted connection", error))?;
        Ok(Self { source, connection: Arc::new(connection) })
    }

    pub(super) fn second_connection(&self) -> Check<Self> {
        Self::connect(self.source.clone())
    }

    /// The XID of its first branch.
    pub(super) fn xid(&self) -> Check<Xid> {
        let first = self.source.branches().into_iter().next();
        first.map_or_else(|| fail("the resource has a branch", "none"), |(xid, _)| Ok(xid))
    }

    /// Checks the calls that it has had so far.
    pub(super) fn has_had(&self, calls: &[&str]) -> Check {
        equal(&format!("the list of calls to {}", self.source.name()), self.source.trace(), calls)
    }

    /// Runs `look` inside the next call of `method`.
    pub(super) fn during<T: Send + 'static>(
        &self,
        method: Method,
        look: impl Fn() -> T + Send + Sync + 'static,
    ) -> Seen<T> {
        let seen = Seen::new();
        let slot = seen.clone();
        self.source.once(method, Answer::normal().before(move |_| slot.put(look())));
        seen
    }
}

/// What a hook or a callback saw.
pub(super) struct Seen<T>(Arc<Mutex<Option<T>>>);

impl<T> Clone for Seen<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Seen<T> {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(None)))
    }

    fn put(&self, value: T) {
        *lock(&self.0) = Some(value);
    }

    pub(super) fn get(&self) -> Check<T> {
        lock(&self.0).take().map_or_else(|| fail("the manager makes the call", "it does not"), Ok)
    }
}

type Before = Box<dyn Fn() -> Result<(), BoxError> + Send + Sync>;

/// Notes `NAME.before` and `NAME.after(STATUS)` in the journal.
pub(super) struct Callback {
    name: &'static str,
    journal: Journal,
    before: Before,
}

impl Synchronization for Callback {
    fn before_completion(&self) -> Result<(), BoxError> {
        self.journal.note(&format!("{}.before", self.name));
        (self.before)()
    }

    fn after_completion(&self, status: Status) {
        self.journal.note(&format!("{}.after({status:?})", self.name));
    }
}

impl Context {
    pub(super) fn new(
        tm: Arc<dyn TransactionManager>,
        journal: Journal,
        patience: Duration,
    ) -> Self {
        Self { tm, journal, patience, sources: Arc::default() }
    }

    /// Ends what the case left open, and drops the hooks that would keep the manager alive.
    pub(super) fn clean_up(&self) {
        let sources = lock(&self.sources).clone();
        sources.iter().for_each(ScriptedSource::clear_answers);
        if self.tm.transaction().is_some() {
            let _ = self.tm.rollback();
        }
    }

    fn record<T>(&self, call: &str, result: &jta_api::Result<T>) -> (String, String) {
        let call = call.strip_prefix("s.").unwrap_or(call).to_owned();
        let got = match result {
            Ok(_) => "success".to_owned(),
            Err(error) => format!("{:?}: {error}", error.kind()),
        };
        self.journal.note(&format!("{call} -> {got}"));
        (call, got)
    }

    pub(super) fn succeeds<T>(&self, call: &str, result: jta_api::Result<T>) -> Check<T> {
        let (call, got) = self.record(call, &result);
        result.or_else(|_| fail(format_args!("{call} succeeds"), got))
    }

    pub(super) fn fails<T>(
        &self,
        call: &str,
        result: jta_api::Result<T>,
        kinds: &[ErrorKind],
    ) -> Check {
        let (call, got) = self.record(call, &result);
        let fits = result.is_err_and(|error| kinds.contains(&error.kind()));
        ensure(fits, format_args!("{call} fails with one of {kinds:?}"), got)
    }

    pub(super) fn current(&self) -> Check<Arc<dyn Transaction>> {
        self.tm.transaction().map_or_else(|| fail("the thread has a transaction", "none"), Ok)
    }

    /// Checks which transaction the thread has.
    pub(super) fn has(&self, tx: &Arc<dyn Transaction>) -> Check {
        equal("the thread's transaction", self.current()?.id(), tx.id())
    }

    pub(super) fn has_none(&self) -> Check {
        equal("the thread's transaction", self.tm.transaction().map(|tx| tx.id()), None)?;
        equal("the thread's status", self.tm.status(), Status::NoTransaction)
    }

    pub(super) fn begin(&self) -> Check<Arc<dyn Transaction>> {
        let s = self;
        ok!(s, s.tm.begin())?;
        s.current()
    }

    pub(super) fn suspend(&self) -> Check<Arc<dyn Transaction>> {
        let s = self;
        ok!(s, s.tm.suspend())?.map_or_else(|| fail("suspend returns the transaction", "none"), Ok)
    }

    pub(super) fn register(&self, source: ScriptedSource) -> Check<Participant> {
        lock(&self.sources).push(source.clone());
        self.succeeds(
            "tm.register(..)",
            self.tm.register(source.name(), Arc::new(source.clone())),
        )?;
        Participant::connect(source)
    }

    pub(super) fn participant(&self, name: &str) -> Check<Participant> {
        self.register(self.journal.source(name))
    }

    /// Begins a transaction, and enlists a new resource for each name.
    pub(super) fn enlisted<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Check<(Arc<dyn Transaction>, [Participant; N])> {
        let participants =
            names.iter().map(|name| self.participant(name)).collect::<Check<Vec<_>>>()?;
        let tx = self.begin()?;
        for (name, participant) in names.iter().zip(&participants) {
            self.succeeds(&format!("{name}.enlist(&tx)"), participant.enlist(&tx))?;
        }
        Ok((tx, std::array::from_fn(|index| participants[index].clone())))
    }

    /// Checks that each resource's only branch ends in `state`. A manager may finish it in the
    /// background.
    pub(super) fn end_as(&self, state: BranchState, participants: &[&Participant]) -> Check {
        participants.iter().try_for_each(|Participant { source, .. }| {
            wait::until(self.patience, || source.states().iter().all(|state| state.is_finished()));
            equal(
                &format!("the list of the branches of {}", source.name()),
                source.states(),
                [state],
            )
        })
    }

    /// Checks that commit reports a rollback, and that this is true.
    pub(super) fn commit_rolls_back(&self, participants: &[&Participant]) -> Check {
        let s = self;
        refused!(s, s.tm.commit(), Rollback)?;
        s.has_none()?;
        s.end_as(BranchState::RolledBack, participants)
    }

    pub(super) fn commit(&self, participants: &[&Participant]) -> Check {
        let s = self;
        ok!(s, s.tm.commit())?;
        s.end_as(BranchState::Committed, participants)
    }

    pub(super) fn callback(&self, name: &'static str) -> Arc<Callback> {
        self.callback_with(name, || Ok(()))
    }

    pub(super) fn callback_with(
        &self,
        name: &'static str,
        before: impl Fn() -> Result<(), BoxError> + Send + Sync + 'static,
    ) -> Arc<Callback> {
        Arc::new(Callback { name, journal: self.journal.clone(), before: Box::new(before) })
    }

    /// A callback that runs `look` before completion.
    pub(super) fn observer<T: Send + 'static>(
        &self,
        look: impl Fn() -> T + Send + Sync + 'static,
    ) -> (Arc<Callback>, Seen<T>) {
        let seen = Seen::new();
        let slot = seen.clone();
        let callback = self.callback_with("observer", move || {
            slot.put(look());
            Ok(())
        });
        (callback, seen)
    }

    /// The events in the journal that begin with `prefix`, such as `a.commit`, by their positions.
    pub(super) fn positions(&self, prefix: &str) -> Vec<usize> {
        let trace = self.journal.trace().into_iter().enumerate();
        trace.filter(|(_, event)| event.starts_with(prefix)).map(|(position, _)| position).collect()
    }

    /// Checks that each event happened just once, and in this order.
    pub(super) fn in_order(&self, events: &[&str]) -> Check {
        let mut last = None;
        for event in events {
            let positions = self.positions(event);
            equal(&format!("the number of times that {event} happens"), positions.len(), 1)?;
            let position = positions.first().copied();
            ensure(
                last < position,
                format_args!("the order {events:?}"),
                format_args!("{event} too early"),
            )?;
            last = position;
        }
        Ok(())
    }

    pub(super) fn never(&self, event: &str) -> Check {
        ensure(self.positions(event).is_empty(), format_args!("no {event}"), "there is one")
    }

    pub(super) fn on_another_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Check<T> + Send + 'static,
    ) -> Check<T> {
        let context = self.clone();
        self.journal.note("(on another thread)");
        let result =
            Worker::spawn().submit(move || work(&context)).join("the thread", self.patience);
        self.journal.note("(on the first thread)");
        result?
    }
}

pub(super) fn one_of<T: PartialEq + Debug>(what: &str, got: T, allowed: &[T]) -> Check {
    ensure(
        allowed.contains(&got),
        format_args!("{what} is one of {allowed:?}"),
        format_args!("{got:?}"),
    )
}

/// The journal, as a failure shows it.
pub(super) fn lines(journal: &Journal) -> Vec<String> {
    let line = |call: &Call| match (&call.xid, call.result) {
        (None, _) => (call.method == Method::Note).then(|| call.to_string()),
        (Some(xid), Some(Ok(()))) => Some(format!("  {call} {xid} -> ok")),
        (Some(xid), Some(Err(code))) => Some(format!("  {call} {xid} -> {code}")),
        (Some(xid), None) => Some(format!("  {call} {xid} -> ?")),
    };
    journal.calls().iter().filter_map(line).collect()
}
