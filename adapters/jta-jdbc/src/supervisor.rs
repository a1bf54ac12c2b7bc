//! The thread that starts a JVM, keeps the deadlines of its calls, and ends it. Three more threads
//! write its requests, read its replies and read what it prints, so that this one never blocks.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, PipeReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Error;
use crate::error::printable;
use crate::frame::{Operation, Reader, Request};
use crate::helper::Jar;
use crate::jvm::{State, spawn};
use crate::launch::Launch;

pub(crate) const TICK: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(2);

const HEARTBEAT: Duration = Duration::from_secs(1);
const MIN_SILENCE_LIMIT: Duration = Duration::from_secs(5);
const START_LIMIT: Duration = Duration::from_secs(300);
/// The helper halts by itself after two seconds.
const EXIT_LIMIT: Duration = Duration::from_secs(5);

const MAX_LINE_SIZE: u64 = 8192;
/// How many of the JVM's last lines the error of its death shows.
const LAST_LINES: usize = 4;

/// What the reading threads tell the supervisor.
#[derive(Default)]
struct Signs {
    heard: AtomicBool,
    hung_up: AtomicBool,
    last_lines: Mutex<VecDeque<String>>,
}

/// Dropping it kills and reaps the JVM, if that has not ended by then.
struct Process {
    child: Child,
    socket: UnixStream,
    jar: Option<Jar>,
}

pub(crate) fn run(state: &Arc<State>, launch: &Launch, outgoing: mpsc::Receiver<Vec<u8>>) {
    if let Err(error) = supervise(state, launch, outgoing) {
        state.calls.end(error);
    }
    state.process_id.store(0, SeqCst);
    let _ = state.frames.send(Vec::new());
}

fn supervise(
    state: &Arc<State>,
    launch: &Launch,
    outgoing: mpsc::Receiver<Vec<u8>>,
) -> Result<(), Error> {
    let jar = Jar::find_or_build(launch, &|| pause(state, 5 * POLL))?;
    let (mut process, output) = Process::start(launch, jar).map_err(|e| launch.unstartable(&e))?;
    state.process_id.store(process.child.id(), SeqCst);

    let signs = Arc::<Signs>::default();
    let clone = || process.socket.try_clone().map_err(Error::lost);
    let (requests, replies) = (clone()?, clone()?);
    let [for_replies, for_output] = [(); 2].map(|()| (Arc::clone(state), Arc::clone(&signs)));
    spawn("jta-jdbc-write", move || write_requests(requests, &outgoing))?;
    spawn("jta-jdbc-read", move || read_replies(replies, &for_replies.0, &for_replies.1))?;
    let printer = spawn("jta-jdbc-log", move || read_output(output, &for_output.0, &for_output.1))?;

    let silence = process.watch(state, &signs);
    if state.calls.has_ended() {
        if !state.kill.load(SeqCst) {
            process.let_end(state);
        }
        return Ok(());
    }
    let reason = match silence {
        Some(silence) => format!("the JVM was silent for {silence:?}, and was killed"),
        None => process.explain_end(state, &signs, &printer),
    };
    tracing::warn!(process = process.child.id(), "{}", printable(&reason));
    Err(Error::lost(reason))
}

/// Waits for at most `time`, keeps the deadlines, and returns whether the JVM is still wanted.
fn pause(state: &State, time: Duration) -> bool {
    let next = state.calls.expire().map(|next| next.saturating_duration_since(Instant::now()));
    if !state.calls.has_ended() {
        thread::park_timeout(next.map_or(time, |next| next.min(time)));
    }
    !state.calls.has_ended()
}

impl Process {
    fn start(launch: &Launch, jar: Jar) -> io::Result<(Self, PipeReader)> {
        let ((socket, theirs), (output, printed)) = (UnixStream::pair()?, io::pipe()?);
        let mut command = launch.bridge(&jar.path);
        command.stdin(OwnedFd::from(theirs)).stdout(printed.try_clone()?).stderr(printed);
        Ok((Self { child: command.spawn()?, socket, jar: Some(jar) }, output))
    }

    /// Returns when the JVM has ended or is no longer wanted, or with the time of its silence.
    fn watch(&mut self, state: &State, signs: &Signs) -> Option<Duration> {
        let (mut silence, mut asked, mut looked) = (Duration::ZERO, Duration::ZERO, Instant::now());
        while pause(state, TICK) && !signs.hung_up.load(SeqCst) && self.is_running() {
            // Time in which this process was itself suspended does not count.
            silence += std::mem::replace(&mut looked, Instant::now()).elapsed().min(2 * TICK);
            if signs.heard.swap(false, SeqCst) {
                (silence, asked, self.jar) = (Duration::ZERO, Duration::ZERO, None);
            }
            let limit = match self.jar {
                Some(_) => START_LIMIT,
                None => MIN_SILENCE_LIMIT.max(*state.silence_limit.lock()),
            };
            if silence >= limit {
                return Some(limit);
            }
            if silence >= asked + HEARTBEAT {
                asked = silence;
                let heartbeat = Request::new(0, Operation::Heartbeat).into_frame(0);
                let _ = heartbeat.map(|frame| state.frames.send(frame));
            }
        }
        None
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Hangs up, and gives the JVM time to close its connections and its databases.
    fn let_end(&mut self, state: &State) {
        let _ = self.socket.shutdown(Shutdown::Write);
        wait_while(state, EXIT_LIMIT, || self.is_running());
    }

    fn explain_end(&mut self, state: &State, signs: &Signs, printer: &JoinHandle<()>) -> String {
        self.let_end(state);
        wait_while(state, TICK, || !printer.is_finished());
        let mut reason = match self.child.try_wait() {
            Ok(Some(status)) => format!("the JVM has ended ({status})"),
            _ => "the JVM has hung up".to_owned(),
        };
        let lines = Vec::from(std::mem::take(&mut *signs.last_lines.lock()));
        if !lines.is_empty() {
            reason += &format!(" after printing: {}", lines.join(" / "));
        }
        reason
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.child.wait();
    }
}

fn wait_while(state: &State, limit: Duration, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while condition() && start.elapsed() < limit {
        state.calls.expire();
        thread::sleep(POLL);
    }
}

fn write_requests(mut socket: UnixStream, frames: &mpsc::Receiver<Vec<u8>>) {
    let mut frames = frames.iter().take_while(|frame| !frame.is_empty());
    let _ = frames.try_for_each(|frame| socket.write_all(&frame));
}

fn read_replies(socket: UnixStream, state: &State, signs: &Signs) {
    let mut input = BufReader::new(socket);
    while Reader::receive(&mut input).is_ok_and(|reply| state.calls.deliver(reply).is_ok()) {
        signs.heard.store(true, SeqCst);
    }
    signs.hung_up.store(true, SeqCst);
    state.wake_supervisor();
}

fn read_output(output: PipeReader, state: &State, signs: &Signs) {
    let (mut output, mut line) = (BufReader::new(output), Vec::new());
    while output.by_ref().take(MAX_LINE_SIZE).read_until(b'\n', &mut line).is_ok_and(|n| n > 0) {
        // Cutting a line short could cut a password in two, and then neither half would be hidden.
        if line.len() as u64 == MAX_LINE_SIZE && !line.ends_with(b"\n") {
            let _ = output.skip_until(b'\n');
            line = b"(a line that is too long)".to_vec();
        }
        let text = printable(&state.secrets.lock().hide(&String::from_utf8_lossy(&line)));
        line.clear();
        // The JVM repeats the options in its environment, which may hold passwords of their own.
        if text.is_empty() || text.contains("Picked up ") {
            continue;
        }
        tracing::debug!(process = state.process_id.load(SeqCst), "{text}");
        let mut last_lines = signs.last_lines.lock();
        last_lines.push_back(text);
        if last_lines.len() > LAST_LINES {
            last_lines.pop_front();
        }
    }
}
