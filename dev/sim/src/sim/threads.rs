//! Threads with stacks of their own, for runs in which one blocking call waits for another.
//!
//! A call to a peer blocks a thread until a thread of the peer has answered, which may itself wait
//! for a third. On one stack those could only end in the reverse order of their starts.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use generator::{Generator, Gn};

use super::executor::{Death, Pid, Role, current, is_alive, spawn_as};

/// In words. The generator crate takes an odd size as a request to measure the stack.
const STACK_SIZE: usize = 1 << 17;

thread_local! {
    /// Whether the jobs of the blocking pool get such threads.
    pub(super) static FOR_JOBS: Cell<bool> = const { Cell::new(false) };
    static WAKER: RefCell<Waker> = RefCell::new(Waker::noop().clone());
    /// The stacks of threads that have ended.
    static STACKS: RefCell<Vec<Generator<'static, (), ()>>> = const { RefCell::new(Vec::new()) };
}

/// Runs a job of a manager's blocking pool.
pub(crate) fn spawn_job(process: Pid, job: Box<dyn FnOnce() + Send>) {
    match FOR_JOBS.get() {
        true => spawn(process, job),
        false => spawn_as(process, Role::Free, Box::pin(async { job() })),
    }
}

/// When its process dies, the thread unwinds at its next wait for the manager.
pub(super) fn spawn(process: Pid, work: impl FnOnce() + Send + 'static) {
    let thread = async move {
        if !is_alive(process) {
            return;
        }
        let mut thread = match STACKS.with_borrow_mut(Vec::pop) {
            Some(mut ended) => {
                ended.init_code(work);
                ended
            }
            None => Gn::new_opt(STACK_SIZE, work),
        };
        poll_fn(|context| {
            WAKER.set(context.waker().clone());
            thread.resume();
            if thread.is_done() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        STACKS.with_borrow_mut(|stacks| stacks.push(thread));
    };
    spawn_as(process, Role::Thread, Box::pin(thread));
}

/// Wakes a thread, and tells which of its waits is over: it may lose its turn within a poll, and
/// then waits for two things at once.
struct Signal {
    thread: Waker,
    raised: AtomicBool,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raised.store(true, Ordering::Relaxed);
        self.thread.wake_by_ref();
    }
}

/// Suspends the running thread until `future` is ready.
pub(super) fn drive<F: Future>(future: F, mortal: bool) -> F::Output {
    let thread = WAKER.with_borrow(Waker::clone);
    let signal = Arc::new(Signal { thread, raised: AtomicBool::new(false) });
    let (waker, mut future) = (Waker::from(signal.clone()), pin!(future));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !signal.raised.swap(false, Ordering::Relaxed) {
            if mortal && !is_alive(current()) {
                resume_unwind(Box::new(Death));
            }
            #[expect(
                deprecated,
                reason = "the other way needs a handle that no caller could pass"
            )]
            generator::yield_with(());
        }
    }
}
