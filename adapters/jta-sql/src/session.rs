use std::fmt;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use async_lock::OnceCell;
use futures_util::future::{Either, select};
use jta_xa::XaResult;

use crate::contention::{Holder, HolderCell, Purpose};
use crate::dialect::{Answer, Facts, PooledTransaction, Safeguard, Sql};
use crate::fork::WireSlot;
use crate::loan::Unchecked;
use crate::lock::{Lock, Locked, RunningCall};
use crate::peer::Peer;
use crate::waits::UseCell;
use crate::{Failure, Process, Rows, SocketShutdown, Wire};

/// Tells every call that waits on a session that the session is over, and why.
#[derive(Clone)]
pub struct Stop(Arc<Signal>);

struct Signal {
    reason: OnceCell<Failure>,
    socket_shutdown: Option<SocketShutdown>,
    process: Process,
    call: RunningCall,
}

impl Stop {
    /// Runs `future`, a call of the session's holder, unless the session ends first.
    ///
    /// # Errors
    /// Why it ended.
    pub async fn or<F: Future>(&self, future: F) -> Result<F::Output, Failure> {
        // A forked child may have inherited a stream that is open.
        self.0.process.check()?;
        self.0.call.track(self.unless_raised(future)).await
    }

    pub(crate) fn running_call(&self) -> &RunningCall {
        &self.0.call
    }

    pub(crate) async fn unless_raised<F: Future>(&self, future: F) -> Result<F::Output, Failure> {
        match select(pin!(future), pin!(self.0.reason.wait())).await {
            Either::Left((output, _)) => Ok(output),
            Either::Right((reason, _)) => Err(reason.clone()),
        }
    }

    pub(crate) fn reason(&self) -> Option<&Failure> {
        self.0.reason.get()
    }

    pub(crate) fn raise(&self, reason: &str) {
        // This waits only for another `set`, which does nothing but store its value.
        if self.0.reason.set_blocking(Failure::Lost(reason.to_owned())).is_ok()
            && self.0.process.is_current()
            && let Some(socket_shutdown) = &self.0.socket_shutdown
        {
            socket_shutdown();
        }
    }
}

impl fmt::Debug for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stop").field(&self.reason()).finish()
    }
}

/// One session on the server. It holds one transaction at a time, and one caller at a time locks it.
pub(crate) struct Session<W> {
    pub(crate) state: Lock<SessionState<W>>,
    pub(crate) limit: Duration,
    pub(crate) holder: HolderCell,
    pub(crate) usage: UseCell,
    pub(crate) peer: Peer,
    pub(crate) process: Process,
    pub(crate) facts: Facts,
    pub(crate) stop: Stop,
    /// Somebody has tried to end it on the server.
    pub(crate) killed: AtomicBool,
    /// Tells it from every other session of the process. Never 0.
    pub(crate) number: u64,
    /// Where the pooler has put its latest branch.
    pooled: std::sync::Mutex<Option<PooledTransaction>>,
}

pub(crate) struct SessionState<W> {
    pub(crate) wire: WireSlot<W>,
    pub(crate) safeguard: Safeguard,
    /// The application left rows unread, so its statement may still be running.
    pub(crate) unread: bool,
    /// It has run or prepared a statement after which text no longer tells what a prepared
    /// statement, or MySQL's `COMMIT`, leaves behind.
    pub(crate) text_misleads: bool,
    /// The source's count of schema changes when the driver's statement cache was last emptied.
    pub(crate) schema_changes: Option<u64>,
    /// It has been refused a prepared branch of another role.
    pub(crate) needs_owner: bool,
    /// The driver cannot work properly in it any more, so a pool should replace it.
    pub(crate) retired: bool,
    /// Its last use was a loan.
    pub(crate) unchecked: Option<Unchecked>,
}

impl<W: Wire> Session<W> {
    pub(crate) fn new(wire: W, facts: Facts, peer: Peer, limit: Duration) -> Arc<Self> {
        static OPENED: AtomicU64 = AtomicU64::new(1);
        let (holder, process) = (HolderCell::default(), Process::current());
        let stop = Stop(Arc::new(Signal {
            reason: OnceCell::new(),
            socket_shutdown: wire.socket_shutdown(),
            process: process.clone(),
            call: RunningCall::default(),
        }));
        let state = Lock::new(SessionState {
            wire: WireSlot::new(wire),
            safeguard: Safeguard::default(),
            unread: false,
            text_misleads: false,
            schema_changes: None,
            needs_owner: false,
            retired: false,
            unchecked: None,
        });
        Arc::new(Self {
            state,
            limit,
            holder,
            usage: UseCell::default(),
            peer,
            process,
            facts,
            stop,
            killed: AtomicBool::new(false),
            number: OPENED.fetch_add(1, Ordering::Relaxed),
            pooled: std::sync::Mutex::default(),
        })
    }

    /// Waits for the session.
    pub(crate) async fn lock(self: &Arc<Self>) -> Result<SessionGuard<W>, Failure> {
        self.lock_for(Purpose::Statement).await
    }

    /// Waits for the session, but not for a copy or result that the application has left open.
    pub(crate) async fn lock_to_complete(self: &Arc<Self>) -> Result<SessionGuard<W>, Failure> {
        self.lock_for(Purpose::Completion).await
    }

    async fn lock_for(self: &Arc<Self>, purpose: Purpose) -> Result<SessionGuard<W>, Failure> {
        let mut guard = self.enter(self.acquire(purpose).await?)?;
        guard.reclaim(self.limit).await?;
        Ok(guard)
    }

    /// Takes the session if it is alive and nobody uses it.
    pub(crate) fn try_lock(self: &Arc<Self>) -> Option<SessionGuard<W>> {
        self.enter(self.try_acquire().filter(|state| state.unchecked.is_none())?).ok()
    }

    /// Takes the session if it is alive, and a loan that has ended was its last use.
    pub(crate) fn try_lock_unchecked(self: &Arc<Self>) -> Option<SessionGuard<W>> {
        self.enter(self.try_acquire().filter(|state| state.unchecked.is_some())?).ok()
    }

    fn enter(self: &Arc<Self>, state: Locked<SessionState<W>>) -> Result<SessionGuard<W>, Failure> {
        let (session, limit) = (Arc::clone(self), self.limit);
        self.usage.begin_call();
        let mut guard = SessionGuard { session, state, limit, in_flight: false, held: false };
        if let Some(fault) = guard.state.wire.as_mut().and_then(|wire| wire.fault()) {
            self.stop.raise(&fault.to_string());
        }
        self.stop.reason().map_or(Ok(guard), |reason| Err(reason.clone()))
    }

    pub(crate) fn is_idle(&self) -> bool {
        let works = |wire: &mut W| wire.fault().is_none();
        self.stop.reason().is_none()
            && !self.peer.is_stale()
            && self.try_acquire().is_some_and(|mut state| {
                !state.unread
                    && !state.retired
                    && state.unchecked.is_none()
                    && state.wire.as_mut().is_some_and(works)
            })
    }

    /// Closes the socket, now or as soon as the call that has locked it wakes up.
    pub(crate) fn close(&self, reason: &str) {
        self.stop.raise(reason);
        if let Some(mut state) = self.state.try_lock() {
            state.wire.close();
        }
    }

    pub(crate) fn pooled(&self) -> std::sync::MutexGuard<'_, Option<PooledTransaction>> {
        self.pooled.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What names it to `Dialect::kill`. Behind a pooler only a transaction can be named.
    pub(crate) fn handle(&self) -> Option<String> {
        match self.facts.pooler {
            Some(_) => self.pooled().as_ref().map(|transaction| transaction.handle.clone()),
            None => Some(self.facts.handle.clone()),
        }
    }

    pub(crate) fn was_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }
}

/// The sole use of a session. Dropping it in the middle of a call ends the session.
pub(crate) struct SessionGuard<W> {
    pub(crate) session: Arc<Session<W>>,
    pub(crate) state: Locked<SessionState<W>>,
    pub(crate) limit: Duration,
    in_flight: bool,
    /// A stream or a copy holds it, and the session says so.
    pub(crate) held: bool,
}

impl<W: Wire> SessionGuard<W> {
    /// The wire, for a call that [`end_call`](Self::end_call) must follow.
    pub(crate) fn wire(&mut self) -> Result<&mut W, Failure> {
        self.wire_for_rows().map(|(wire, _)| wire)
    }

    /// The wire, and the flag that lets the call be dropped with rows unread.
    pub(crate) fn wire_for_rows(&mut self) -> Result<(&mut W, &mut bool), Failure> {
        if let Some(reason) = self.session.stop.reason() {
            return Err(reason.clone());
        }
        self.in_flight = true;
        let SessionState { wire, unread, .. } = &mut *self.state;
        *unread = false;
        let closed = || Failure::Lost("the connection is closed".to_owned());
        Ok((wire.as_mut().ok_or_else(closed)?, unread))
    }

    /// Notes that the call has its answer.
    pub(crate) fn end_call(&mut self, failure: Option<&Failure>) {
        self.in_flight = false;
        self.state.unread = false;
        failure.inspect(|failure| self.session.peer.note(failure));
        if let Some(Failure::Lost(reason)) = failure {
            self.session.stop.raise(&format!("the connection was lost: {reason}"));
        }
    }

    pub(crate) async fn execute(&mut self, sql: &str) -> XaResult<()> {
        Ok(self.run(sql).await.map(drop)?)
    }
}

impl<W: Wire> Sql for SessionGuard<W> {
    fn run<'a>(&'a mut self, sql: &'a str) -> Answer<'a, Rows> {
        Box::pin(async move {
            let (stop, limit) = (self.session.stop.clone(), self.limit);
            let answer = stop.or(self.wire()?.run(sql, limit)).await.flatten();
            self.end_call(answer.as_ref().err());
            answer
        })
    }
}

impl<W> Drop for SessionGuard<W> {
    fn drop(&mut self) {
        self.session.usage.end_call();
        if self.held {
            self.session.holder.set(Holder::Call);
        }
        if self.in_flight && !self.state.unread {
            self.session.stop.raise("the connection was closed because a call was cancelled");
        }
        if self.session.stop.reason().is_some() {
            self.state.wire.close();
        }
    }
}
