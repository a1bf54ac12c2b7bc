//! The threads that make blocking calls for others. They start on demand and end when idle.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::limits::MAX_BLOCKING_THREADS;

const IDLE_LIFE: Duration = Duration::from_secs(30);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    /// Threads that are inside a job. Every other one will look at the queue.
    busy: usize,
    stopped: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
}

pub(super) struct BlockingPool(Arc<Shared>);

impl BlockingPool {
    /// One thread always stays, so jobs are run even when the system refuses more.
    pub(super) fn start() -> io::Result<Self> {
        let pool = Self(Arc::default());
        pool.0.queue.lock().threads = 1;
        pool.start_thread()?;
        Ok(pool)
    }

    pub(super) fn submit(&self, job: Job) {
        let mut queue = self.0.queue.lock();
        queue.jobs.push_back(job);
        let grow =
            queue.jobs.len() > queue.threads - queue.busy && queue.threads < MAX_BLOCKING_THREADS;
        queue.threads += usize::from(grow);
        drop(queue);
        if !grow {
            self.0.work.notify_one();
        } else if self.start_thread().is_err() {
            self.0.queue.lock().threads -= 1;
        }
    }

    fn start_thread(&self) -> io::Result<()> {
        let shared = self.0.clone();
        thread::Builder::new().name("jta-blocking".into()).spawn(move || shared.serve()).map(drop)
    }
}

impl Drop for BlockingPool {
    fn drop(&mut self) {
        self.0.queue.lock().stopped = true;
        self.0.work.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        let mut queue = self.queue.lock();
        let mut idle = false;
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                queue.busy += 1;
                drop(queue);
                let _ = catch_unwind(AssertUnwindSafe(job));
                queue = self.queue.lock();
                queue.busy -= 1;
                idle = false;
            } else if queue.stopped || (idle && queue.threads > 1) {
                queue.threads -= 1;
                return;
            } else {
                idle = self.work.wait_for(&mut queue, IDLE_LIFE).timed_out();
            }
        }
    }
}
