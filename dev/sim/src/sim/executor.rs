//! Processes, threads and time, all on one real thread.
//!
//! A simulated thread that blocks or loses its turn runs the others on top of its own stack, and
//! goes on once they have returned. So that this cannot deadlock, only a [`Role::Blocking`] thread
//! may wait for another of the manager's, and it starts only on an empty stack.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::coverage::Event;
use super::dice;
use super::world::{count, fail};

pub(crate) type Pid = usize;

/// The process of the network and the servers. It runs none of the manager's code.
pub(super) const OUTSIDE: Pid = 0;

/// Far more than any run takes, unless something spins.
const MAX_STEPS: usize = 500_000;
/// Threads lose their turn only on a stack lower than this.
const MAX_PREEMPTED: usize = 4;
const LINE_GROUPS: u32 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It shares one thread with the other executor tasks of its process.
    Executor,
    /// It has a thread to itself.
    Free,
    /// An application's thread, which makes blocking calls to the manager.
    Blocking,
    /// It has a [stack of its own](super::threads), and may wait for anything.
    Thread,
}

struct Task {
    future: Option<LocalBoxFuture<'static, ()>>,
    process: Pid,
    role: Role,
    queued: bool,
    waker: Waker,
}

#[derive(Default)]
struct Process {
    dead: bool,
    frozen_until: Duration,
}

#[derive(Default)]
struct Executor {
    now: Duration,
    processes: Vec<Process>,
    tasks: Vec<Task>,
    /// When each woken task runs, with a random number to break ties.
    agenda: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    alarms: BTreeMap<(Duration, u64), Waker>,
    alarms_made: u64,
    stack: Vec<usize>,
    /// Tasks whose turn has come, but that cannot run on top of the stack.
    deferred: Vec<usize>,
    locals: BTreeMap<(usize, Option<usize>), Rc<dyn Any>>,
    steps: usize,
}

thread_local! {
    static EXECUTOR: RefCell<Executor> = RefCell::default();
    static LOCKS_HELD: Cell<usize> = const { Cell::new(0) };
    /// One in how many locks costs a thread its turn.
    static PREEMPTION: Cell<usize> = const { Cell::new(0) };
    /// Which group of source lines does so far more often, to hold a narrow window open.
    static SLOW_LINES: Cell<u32> = const { Cell::new(0) };
}

fn with<R>(visit: impl FnOnce(&mut Executor) -> R) -> R {
    EXECUTOR.with_borrow_mut(visit)
}

/// Unwinds a blocking thread whose process has died.
pub(super) struct Death;

struct TaskWaker(usize);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        with(|executor| executor.queue(self.0));
    }
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

enum Turn {
    Ring(Waker),
    Poll(usize, LocalBoxFuture<'static, ()>, Waker),
    Skip,
}

impl Executor {
    fn queue(&mut self, id: usize) {
        if !std::mem::replace(&mut self.tasks[id].queued, true) {
            let delay = if dice::one_in(8) { dice::up_to(3) } else { Duration::ZERO };
            self.schedule(id, self.now + delay);
        }
    }

    fn schedule(&mut self, id: usize, time: Duration) {
        self.agenda.push(Reverse((time, dice::number(), id)));
    }

    fn is_blocked(&self, id: usize) -> bool {
        let task = &self.tasks[id];
        self.stack.iter().any(|&below| {
            let other = &self.tasks[below];
            let executors = task.role == Role::Executor && other.role == Role::Executor;
            below == id
                || task.role == Role::Blocking
                || (executors && task.process == other.process)
        })
    }

    fn next(&mut self) -> Option<Turn> {
        let first = self.agenda.peek().map(|Reverse((time, ..))| *time);
        if let Some(alarm) = self.alarms.first_entry()
            && first.is_none_or(|first| alarm.key().0 <= first)
        {
            self.now = self.now.max(alarm.key().0);
            return Some(Turn::Ring(alarm.remove()));
        }
        let Reverse((time, _, id)) = self.agenda.pop()?;
        self.now = self.now.max(time);
        let thaw = self.processes[self.tasks[id].process].frozen_until;
        if thaw > self.now {
            self.schedule(id, thaw);
        } else if self.is_blocked(id) {
            self.deferred.push(id);
        } else if let Some(future) = self.tasks[id].future.take() {
            self.tasks[id].queued = false;
            self.stack.push(id);
            return Some(Turn::Poll(id, future, self.tasks[id].waker.clone()));
        }
        Some(Turn::Skip)
    }

    /// Takes the running task off the stack, and keeps what is left of it.
    fn leave(&mut self, id: usize, rest: Option<LocalBoxFuture<'static, ()>>) {
        self.stack.pop();
        for waiting in std::mem::take(&mut self.deferred) {
            if self.is_blocked(waiting) {
                self.deferred.push(waiting);
            } else {
                self.schedule(waiting, self.now);
            }
        }
        self.tasks[id].future = rest;
    }
}

pub(super) fn drop_locals() {
    drop(with(|executor| std::mem::take(&mut executor.locals)));
}

/// Starts afresh. Everything of the run before must have been [killed](kill) and dropped.
pub(super) fn reset(preemption: usize) {
    EXECUTOR.set(Executor { processes: vec![Process::default()], ..Executor::default() });
    PREEMPTION.set(preemption);
    SLOW_LINES.set(dice::number() as u32 % LINE_GROUPS);
    LOCKS_HELD.set(0);
}

/// Does the next thing. Returns false if nothing is left to do.
pub(super) fn step() -> bool {
    let (turn, steps) = with(|executor| {
        executor.steps += 1;
        (executor.next(), executor.steps)
    });
    if steps == MAX_STEPS {
        fail(format!("the run has not ended after {MAX_STEPS} steps"));
    }
    match turn {
        None => return false,
        Some(Turn::Skip) => {}
        Some(Turn::Ring(waker)) => waker.wake(),
        Some(Turn::Poll(id, mut future, waker)) => {
            let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
            let polled = catch_unwind(AssertUnwindSafe(poll));
            // Destructors run while the task is on the stack, and so see its own thread's values.
            let goes_on = matches!(polled, Ok(Poll::Pending))
                && (is_alive(current()) || role() == Role::Thread);
            let rest = goes_on.then_some(future);
            with(|executor| executor.leave(id, rest));
            if polled.is_err_and(|panic| !panic.is::<Death>()) {
                fail("a task panicked".to_owned());
            }
        }
    }
    true
}

pub(crate) fn now() -> Duration {
    with(|executor| executor.now)
}

pub(crate) fn current() -> Pid {
    with(|executor| executor.stack.last().map_or(OUTSIDE, |&id| executor.tasks[id].process))
}

pub(crate) fn role() -> Role {
    with(|executor| executor.stack.last().map_or(Role::Free, |&id| executor.tasks[id].role))
}

/// The running thread's own value under `key`.
pub(crate) fn local<T: 'static>(key: usize, first: fn() -> T) -> Rc<T> {
    let value = with(|executor| {
        let key = (key, executor.stack.last().copied());
        executor.locals.entry(key).or_insert_with(|| Rc::new(first())).clone()
    });
    value.downcast().expect("a key has one type")
}

pub(super) fn new_process() -> Pid {
    with(|executor| {
        executor.processes.push(Process::default());
        executor.processes.len() - 1
    })
}

pub(crate) fn is_alive(process: Pid) -> bool {
    with(|executor| executor.processes.get(process).is_some_and(|process| !process.dead))
}

pub(super) fn freeze(process: Pid, span: Duration) {
    with(|executor| executor.processes[process].frozen_until = executor.now + span);
}

/// Drops the tasks of a process. Those on a stack run on until they return, so whatever they
/// could touch must ask [`is_alive`].
pub(super) fn kill(process: Pid) {
    let futures: Vec<_> = with(|executor| {
        executor.processes[process] = Process { dead: true, ..Process::default() };
        let mut futures = Vec::new();
        for id in 0..executor.tasks.len() {
            match &mut executor.tasks[id] {
                task if task.process != process => {}
                Task { role: Role::Thread, future: Some(_), .. } => executor.queue(id),
                task => futures.extend(task.future.take()),
            }
        }
        futures
    });
    let preemption = PREEMPTION.replace(0);
    drop(futures);
    PREEMPTION.set(preemption);
}

/// Kills every process but [`OUTSIDE`].
pub(super) fn kill_all() {
    (1..with(|executor| executor.processes.len())).for_each(kill);
}

pub(crate) fn spawn(process: Pid, future: impl Future<Output = ()> + 'static) {
    spawn_as(process, Role::Free, Box::pin(future));
}

pub(crate) fn spawn_as(process: Pid, role: Role, future: LocalBoxFuture<'static, ()>) {
    if is_alive(process) {
        with(|executor| {
            let id = executor.tasks.len();
            let waker = Waker::from(Arc::new(TaskWaker(id)));
            executor.tasks.push(Task { future: Some(future), process, role, queued: false, waker });
            executor.queue(id);
        });
    }
}

pub(crate) fn before_lock(line: u32) {
    let most = if line % LINE_GROUPS == SLOW_LINES.get() { 3 } else { usize::MAX };
    let odds = PREEMPTION.get().min(most);
    if LOCKS_HELD.get() == 0 && dice::one_in(odds) && !std::thread::panicking() {
        let process = current();
        let room = with(|executor| executor.stack.len() < MAX_PREEMPTED);
        if room && process != OUTSIDE && is_alive(process) {
            count(Event::Preemption);
            pause(dice::up_to(20));
        }
    }
    LOCKS_HELD.set(LOCKS_HELD.get() + 1);
}

pub(crate) fn after_unlock() {
    LOCKS_HELD.set(LOCKS_HELD.get() - 1);
}

/// Fails the run if the manager calls out with a lock held.
pub(super) fn check_unlocked() {
    if LOCKS_HELD.get() != 0 {
        fail("the manager holds a lock across a call to other code".to_owned());
    }
}

/// Blocks the running thread.
pub(super) fn pause(span: Duration) {
    wait(sleep(span));
}

/// Blocks the running thread on something that [`OUTSIDE`] or the clock will bring.
pub(super) fn wait<F: Future>(future: F) -> F::Output {
    drive(future, false)
}

/// Blocks a [`Role::Blocking`] thread on anything, or unwinds it when its process dies.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    drive(future, true)
}

fn drive<F: Future>(future: F, mortal: bool) -> F::Output {
    if role() == Role::Thread {
        return super::threads::drive(future, mortal);
    }
    let (process, flag) = (current(), Arc::new(Flag::default()));
    let waker = Waker::from(flag.clone());
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !flag.0.swap(false, Ordering::Relaxed) {
            if mortal && !is_alive(process) {
                resume_unwind(Box::new(Death));
            }
            assert!(step(), "a thread waits for something that will never happen");
        }
        let frozen = with(|e| e.processes[process].frozen_until.saturating_sub(e.now));
        if !frozen.is_zero() {
            pause(frozen);
        }
    }
}

pub(super) fn sleep(span: Duration) -> Alarm {
    Alarm::at(now() + span)
}

/// A future that is ready at a given time.
pub(crate) struct Alarm((Duration, u64));

impl Alarm {
    pub(crate) fn at(time: Duration) -> Self {
        with(|executor| {
            executor.alarms_made += 1;
            Self((time, executor.alarms_made))
        })
    }
}

impl Future for Alarm {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        with(|executor| {
            if executor.now >= self.0.0 {
                return Poll::Ready(());
            }
            executor.alarms.insert(self.0, context.waker().clone());
            Poll::Pending
        })
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        with(|executor| executor.alarms.remove(&self.0));
    }
}
