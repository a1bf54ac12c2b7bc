//! The JVMs of this process, and which sources share one.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Error;
use crate::calls::{Answer, Calls, Status};
use crate::frame::Request;
use crate::launch::Launch;
use crate::secret::Secrets;
use crate::supervisor::{self, TICK};

static SHARED: Mutex<Vec<Weak<SharedJvm>>> = Mutex::new(Vec::new());

/// The current JVM of all sources with the same command line.
pub(crate) struct SharedJvm {
    launch: Launch,
    current: Mutex<Option<Arc<Jvm>>>,
}

impl SharedJvm {
    pub(crate) fn of(launch: &Launch) -> Arc<Self> {
        let mut all = SHARED.lock();
        all.retain(|shared| shared.strong_count() > 0);
        let known = all.iter().filter_map(Weak::upgrade).find(|shared| shared.launch == *launch);
        known.unwrap_or_else(|| {
            let shared = Arc::new(Self { launch: launch.clone(), current: Mutex::new(None) });
            all.push(Arc::downgrade(&shared));
            shared
        })
    }

    pub(crate) fn current(&self) -> Option<Arc<Jvm>> {
        self.current.lock().clone().filter(|jvm| jvm.is_ours())
    }

    /// Never waits: requests queue up while a new JVM starts.
    pub(crate) fn current_or_start(&self) -> Result<Arc<Jvm>, Error> {
        let mut current = self.current.lock();
        match &*current {
            Some(jvm) if jvm.is_alive() => Ok(Arc::clone(jvm)),
            _ => Ok(Arc::clone(current.insert(Jvm::start(self.launch.clone())?))),
        }
    }
}

/// What a JVM's handle shares with its threads.
pub(crate) struct State {
    pub(crate) calls: Calls,
    /// For the thread that writes. An empty frame ends it.
    pub(crate) frames: mpsc::Sender<Vec<u8>>,
    pub(crate) process_id: AtomicU32,
    /// The longest network timeout of its sources.
    pub(crate) silence_limit: Mutex<Duration>,
    pub(crate) secrets: Mutex<Secrets>,
    /// The JVM gets no time to close its databases.
    pub(crate) kill: AtomicBool,
    pub(crate) supervisor: OnceLock<Thread>,
}

impl State {
    pub(crate) fn wake_supervisor(&self) {
        self.supervisor.get().into_iter().for_each(Thread::unpark);
    }
}

/// One JVM, from before its start. Dropping this ends it, without waiting.
pub(crate) struct Jvm {
    pub(crate) state: Arc<State>,
    connections: AtomicU64,
    /// A forked copy of that process has none of the threads, and must not use the socket.
    owner: u32,
    supervisor: Mutex<Option<JoinHandle<()>>>,
}

impl Jvm {
    fn start(launch: Launch) -> Result<Arc<Self>, Error> {
        let (frames, outgoing) = mpsc::channel();
        let state = Arc::new(State {
            calls: Calls::default(),
            frames,
            process_id: AtomicU32::new(0),
            silence_limit: Mutex::default(),
            secrets: Mutex::default(),
            kill: AtomicBool::new(false),
            supervisor: OnceLock::new(),
        });
        let shared = Arc::clone(&state);
        let supervisor = spawn("jta-jdbc", move || supervisor::run(&shared, &launch, outgoing))?;
        state.supervisor.get_or_init(|| supervisor.thread().clone());
        let (owner, supervisor) = (std::process::id(), Mutex::new(Some(supervisor)));
        Ok(Arc::new(Self { state, connections: AtomicU64::new(1), owner, supervisor }))
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.owner == std::process::id()
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.is_ours() && !self.state.calls.has_ended()
    }

    pub(crate) fn next_connection(&self) -> u64 {
        self.connections.fetch_add(1, SeqCst)
    }

    /// Registers a call, which fails at `deadline` unless something answers it.
    pub(crate) fn expect(
        &self,
        connection: &Arc<Status>,
        deadline: Instant,
    ) -> Result<(u64, Arc<Answer>), Error> {
        if !self.is_ours() {
            return Err(Error::lost("the connection belongs to the process that this one forked"));
        }
        let call = self.state.calls.add(connection, deadline)?;
        if deadline < Instant::now() + TICK {
            self.state.wake_supervisor();
        }
        Ok(call)
    }

    /// Never waits. If the JVM is gone, the supervisor fails the call.
    pub(crate) fn send(&self, request: Request, call: u64) -> Result<(), Error> {
        let frame = request.into_frame(call)?;
        if self.is_ours() {
            let _ = self.state.frames.send(frame);
        }
        Ok(())
    }

    /// Returns when the process is gone.
    pub(crate) fn stop(&self, kill: bool) {
        self.state.kill.fetch_or(kill, SeqCst);
        self.begin_to_stop();
        let mut supervisor = self.supervisor.lock();
        let _ = supervisor.take().map(JoinHandle::join);
    }

    fn begin_to_stop(&self) {
        self.state.calls.end(Error::lost("the JVM was stopped"));
        self.state.wake_supervisor();
    }
}

impl Drop for Jvm {
    fn drop(&mut self) {
        if self.is_ours() {
            self.begin_to_stop();
        } else {
            std::mem::forget(self.supervisor.get_mut().take());
        }
    }
}

pub(crate) fn spawn(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let spawned = thread::Builder::new().name(name.to_owned()).spawn(work);
    spawned.map_err(|error| Error::lost(format!("cannot start a thread: {error}")))
}
