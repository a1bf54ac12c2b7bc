//! The locks of all servers, and the truth about who is deadlocked. No server ends a deadlock itself.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::task::Waker;
use std::time::Duration;

use jta_log::Serial;

use crate::sim::coverage::Event;
use crate::sim::executor::{self, Pid};
use crate::sim::world::{count, fail, note};

pub(super) const SERVERS: [&str; 3] = ["a", "b", "c"];

/// A server, and a row of it.
pub(super) type Row = (usize, usize);

/// When a piece of work was first tried. The manager reads its clock between these two times.
#[derive(Clone, Copy)]
pub(super) struct Age(pub(super) Duration, pub(super) Duration);

pub(super) struct Party {
    pub(super) process: Pid,
    pub(super) age: Age,
    pub(super) outer: Option<Serial>,
    pub(super) committing: bool,
    pub(super) stopped: bool,
}

pub(super) struct Request {
    pub(super) id: u64,
    pub(super) waiter: Serial,
    pub(super) row: Row,
    pub(super) since: Duration,
    /// When the row got its present holder, if that is later.
    blocked_since: Duration,
    pub(super) waker: Option<Waker>,
}

#[derive(Default)]
pub(super) struct Locks {
    /// The longest delay of a look, in milliseconds, and in how many looks one fails.
    pub(super) delay: usize,
    pub(super) failures: usize,
    pub(super) clients: usize,
    pub(super) parties: BTreeMap<Serial, Party>,
    /// The transaction in each session of each server. A number is used again as soon as it is free.
    pub(super) sessions: BTreeMap<(usize, u64), Serial>,
    pub(super) holders: BTreeMap<Row, Serial>,
    /// Oldest first.
    pub(super) queue: Vec<Request>,
    requests: u64,
    /// Those that the manager may choose: each has been the youngest of a cycle.
    may_lose: BTreeSet<Serial>,
    /// The latest report of each instance, and when it was written.
    pub(super) reports: BTreeMap<Pid, (Duration, Vec<u8>)>,
}

thread_local! {
    pub(super) static LOCKS: RefCell<Locks> = RefCell::default();
}

/// `visit` must not call a manager.
pub(super) fn locks<R>(visit: impl FnOnce(&mut Locks) -> R) -> R {
    LOCKS.with_borrow_mut(visit)
}

impl Locks {
    pub(super) fn new(delay: usize, failures: usize) -> Self {
        Self { delay, failures, ..Self::default() }
    }

    pub(super) fn party(&mut self, serial: Serial) -> &mut Party {
        self.parties.get_mut(&serial).expect("a client notes each transaction that it begins")
    }

    pub(super) fn session(&self, server: usize, serial: Serial) -> Option<u64> {
        let mut sessions = self.sessions.range((server, 0)..(server + 1, 0));
        sessions.find(|(_, user)| **user == serial).map(|((_, number), _)| *number)
    }

    pub(super) fn open_session(&mut self, server: usize, serial: Serial) {
        let free = (0..).find(|number| !self.sessions.contains_key(&(server, *number)));
        self.sessions.extend(free.map(|number| ((server, number), serial)));
    }

    /// Takes the row, or joins its queue.
    pub(super) fn request(&mut self, waiter: Serial, row: Row) {
        let holder = *self.holders.entry(row).or_insert(waiter);
        if holder == waiter {
            return;
        }
        note!("{waiter} waits for {row:?}, which {holder} holds");
        self.requests += 1;
        let (id, since) = (self.requests, executor::now());
        self.queue.push(Request { id, waiter, row, since, blocked_since: since, waker: None });
        let cycle = self.cycle(waiter, since).unwrap_or_default();
        for &member in &cycle {
            let spares = |other: &Serial| self.may_be_spared(*other, member);
            if !self.parties[&member].committing && cycle.iter().all(spares) {
                self.may_lose.insert(member);
            }
        }
        if cycle.iter().any(|member| self.parties[member].committing) {
            count(Event::CommitterInDeadlock);
        }
        if cycle.iter().any(|member| self.parties[member].process != self.parties[&waiter].process)
        {
            count(Event::DeadlockOfInstances);
        }
    }

    /// Whether it is right to spare `other` and choose `victim`.
    fn may_be_spared(&self, other: Serial, victim: Serial) -> bool {
        let (party, chosen) = (&self.parties[&other], &self.parties[&victim]);
        // Until its own instance has reported it, the others take its session for a stranger's.
        let within_one_server = self.queue.iter().any(|request| {
            let mut held = self.holders.iter().filter(|(_, holder)| **holder == other);
            request.waiter == other && held.any(|(row, _)| row.0 == request.row.0)
        });
        let is_older = party.age.0 <= chosen.age.1 && party.outer != Some(victim);
        is_older || party.committing || party.process != chosen.process && within_one_server
    }

    /// The cycle through `start`, of waits that had begun by `time`. Each waits for at most one other.
    fn cycle(&self, start: Serial, time: Duration) -> Option<Vec<Serial>> {
        let next = |serial: &Serial| {
            let request = self.queue.iter().find(|request| request.waiter == *serial);
            let holder =
                request.filter(|it| it.blocked_since <= time).map(|it| self.holders[&it.row]);
            let inner = self.parties.iter().find(|(_, party)| party.outer == Some(*serial));
            holder.or(inner.map(|(inner, _)| *inner))
        };
        let way: Vec<_> =
            std::iter::successors(next(&start), next).take(self.parties.len()).collect();
        way.iter().position(|serial| *serial == start).map(|end| way[..=end].to_vec())
    }

    pub(super) fn deadlocked_for(&self, span: Duration) -> Option<Serial> {
        let time = executor::now().checked_sub(span)?;
        self.queue.iter().map(|it| it.waiter).find(|waiter| self.cycle(*waiter, time).is_some())
    }

    pub(super) fn give_up(&mut self, waiter: Serial) {
        let requests = self.queue.extract_if(.., |request| request.waiter == waiter);
        requests.filter_map(|request| request.waker).for_each(Waker::wake);
    }

    /// The manager stops a transaction. No timeout is ever due, so it must be a victim.
    pub(super) fn interrupt(&mut self, serial: Serial) {
        note!("{serial} is interrupted");
        if self.party(serial).committing {
            fail(format!("{serial} was stopped after it had begun to commit"));
        } else if !self.may_lose.contains(&serial) {
            fail(format!("{serial} was stopped, and has never been the youngest of a cycle"));
        }
        self.party(serial).stopped = true;
        self.give_up(serial);
    }

    /// Ends a branch, and passes each of its rows to the first in the queue.
    pub(super) fn release(&mut self, server: usize, serial: Serial) {
        self.sessions.retain(|(at, _), user| (*at, *user) != (server, serial));
        let held = self.holders.extract_if(.., |row, holder| (row.0, *holder) == (server, serial));
        for (row, _) in held.collect::<Vec<_>>() {
            let mut queue = self.queue.iter_mut().filter(|request| request.row == row);
            let Some(next) = queue.next().map(|request| request.waiter) else { continue };
            queue.for_each(|request| request.blocked_since = executor::now());
            self.holders.insert(row, next);
            self.give_up(next);
        }
    }
}
