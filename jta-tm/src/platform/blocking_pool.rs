//! The threads that make blocking calls for others.
//!
//! Each [`Lane`] may occupy a limited number of threads, and a job waits only behind those of its
//! own lane. Threads start on demand. All but one end after they have been idle for a while.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use crate::limits::{Lane, MAX_THREADS_PER_LANE};

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct LaneQueue {
    /// Its jobs that are running, or are in `ready`.
    admitted: usize,
    waiting: VecDeque<Job>,
}

#[derive(Default)]
struct State {
    lanes: FxHashMap<Lane, LaneQueue>,
    /// Jobs that any free thread may take.
    ready: VecDeque<(Lane, Job)>,
    threads: usize,
    /// Threads that are inside a job.
    busy: usize,
    /// The sleeping threads. The latest wakes first, so that a trickle of jobs lets the others end.
    sleeping: Vec<Arc<Condvar>>,
    stopped: bool,
}

struct Shared {
    state: Mutex<State>,
    idle_limit: Duration,
}

pub(super) struct BlockingPool(Arc<Shared>);

impl BlockingPool {
    /// One thread always stays, so jobs run even when the system refuses to start more.
    pub(super) fn start(idle_limit: Duration) -> io::Result<Self> {
        let state = Mutex::new(State { threads: 1, ..State::default() });
        let pool = Self(Arc::new(Shared { state, idle_limit }));
        pool.start_thread()?;
        Ok(pool)
    }

    pub(super) fn submit(&self, lane: Lane, job: Job) {
        let mut state = self.0.state.lock();
        let queue = state.lanes.entry(lane).or_default();
        if queue.admitted >= MAX_THREADS_PER_LANE {
            return queue.waiting.push_back(job);
        }
        queue.admitted += 1;
        state.ready.push_back((lane, job));
        let looking = state.threads - state.busy - state.sleeping.len();
        if state.ready.len() <= looking {
            return;
        }
        let sleeper = state.sleeping.pop();
        state.threads += usize::from(sleeper.is_none());
        drop(state);
        match sleeper {
            Some(sleeper) => _ = sleeper.notify_one(),
            None if self.start_thread().is_err() => self.0.state.lock().threads -= 1,
            None => {}
        }
    }

    fn start_thread(&self) -> io::Result<()> {
        let shared = self.0.clone();
        thread::Builder::new().name("jta-blocking".into()).spawn(move || shared.serve()).map(drop)
    }
}

impl Drop for BlockingPool {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.stopped = true;
        state.sleeping.drain(..).for_each(|sleeper| _ = sleeper.notify_one());
    }
}

impl Shared {
    fn serve(&self) {
        let wake = Arc::new(Condvar::new());
        let mut state = self.state.lock();
        let mut idle = false;
        loop {
            if let Some((lane, job)) = state.ready.pop_front() {
                state.busy += 1;
                MutexGuard::unlocked(&mut state, || drop(catch_unwind(AssertUnwindSafe(job))));
                state.busy -= 1;
                state.admit_next(lane);
                idle = false;
            } else if state.stopped || (idle && state.threads > 1) {
                state.threads -= 1;
                return;
            } else {
                state.sleeping.push(wake.clone());
                idle = wake.wait_for(&mut state, self.idle_limit).timed_out();
                // A notification may be left over from an earlier sleep, so this is always needed.
                state.sleeping.retain(|sleeper| !Arc::ptr_eq(sleeper, &wake));
            }
        }
    }
}

impl State {
    /// A job of `lane` has ended, and the thread that ran it is looking for another.
    fn admit_next(&mut self, lane: Lane) {
        let queue = self.lanes.entry(lane).or_default();
        match queue.waiting.pop_front() {
            Some(job) => self.ready.push_back((lane, job)),
            None => queue.admitted -= 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};
    use std::time::Instant;

    use super::*;

    #[test]
    fn the_threads_of_a_burst_end_although_a_trickle_of_jobs_goes_on() {
        let pool = BlockingPool::start(Duration::from_millis(500)).unwrap();
        let burst = Arc::new(Barrier::new(17));
        for burst in std::iter::repeat_n(burst.clone(), 16) {
            pool.submit(Lane::Log, Box::new(move || _ = burst.wait()));
        }
        burst.wait();
        let deadline = Instant::now() + Duration::from_secs(60);
        while pool.0.state.lock().threads > 4 {
            assert!(Instant::now() < deadline, "the idle threads have not ended");
            let (done, finished) = mpsc::channel();
            pool.submit(Lane::Log, Box::new(move || done.send(()).unwrap()));
            finished.recv().unwrap();
            thread::sleep(Duration::from_millis(1));
        }
    }

    #[test]
    fn a_thread_that_wakes_by_itself_as_it_is_notified_is_counted_once() {
        let pool = BlockingPool::start(Duration::from_micros(30)).unwrap();
        for round in 0..5_000 {
            pool.submit(Lane::Log, Box::new(|| ()));
            (0..round % 500).for_each(|_| std::hint::spin_loop());
            let state = pool.0.state.lock();
            assert!(state.sleeping.len() + state.busy <= state.threads);
        }
    }
}
