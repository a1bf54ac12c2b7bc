//! One instance of the service, as a process, and the answers that its callers got.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::{fmt, fs};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::level::{Measure, Unit};
use super::servers::Servers;
use super::service::{KINDS, Transfer};

pub(super) const LOG_FOLDER: &str = "log";

#[derive(Debug, Clone, Copy)]
pub(super) enum Log {
    Shared,
    File,
}

/// The ids of transfers, by what their callers were told.
#[derive(Default)]
pub(super) struct Answers {
    pub(super) committed: Vec<i64>,
    pub(super) rolled_back: Vec<i64>,
    pub(super) unknown: Vec<i64>,
    pub(super) heuristic: Vec<i64>,
    /// The kinds of transfer that have committed lately.
    kinds: BTreeSet<i64>,
}

pub(super) struct Instance {
    log: Log,
    callers: Range<i64>,
    process: Process,
    answers: Arc<Mutex<Answers>>,
}

/// Dropping it kills the process, so a soak that fails leaves none behind.
struct Process {
    child: Child,
    reader: Option<JoinHandle<Result<()>>>,
}

fn lock(answers: &Mutex<Answers>) -> MutexGuard<'_, Answers> {
    answers.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Instance {
    pub(super) fn start(servers: &Servers, log: Log, callers: Range<i64>) -> Result<Self> {
        let answers = Arc::default();
        let process = Process::start(servers, log, &callers, Arc::clone(&answers))?;
        Ok(Self { log, callers, process, answers })
    }

    pub(super) fn kill_and_restart(&mut self, servers: &Servers) -> Result<()> {
        self.process.child.kill()?;
        self.process.child.wait()?;
        self.process.read_to_end()?;
        self.process = Process::start(servers, self.log, &self.callers, Arc::clone(&self.answers))?;
        Ok(())
    }

    pub(super) fn commits(&self) -> usize {
        lock(&self.answers).committed.len()
    }

    pub(super) fn forget_kinds(&self) {
        lock(&self.answers).kinds.clear();
    }

    /// Whether each kind of transfer has committed since `forget_kinds`.
    pub(super) fn has_committed_every_kind(&mut self) -> Result<bool> {
        if let Some(status) = self.process.child.try_wait()? {
            bail!("{self} has ended by itself: {status}");
        }
        Ok(lock(&self.answers).kinds.len() == KINDS as usize)
    }

    /// What the process takes from the system.
    pub(super) fn usage(&self) -> Result<[Measure; 3]> {
        let folder = format!("/proc/{}", self.process.child.id());
        let status = fs::read_to_string(format!("{folder}/status"))?;
        let field = |name: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let number = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
            number.with_context(|| format!("{self} has no {name}"))
        };
        let descriptors = fs::read_dir(format!("{folder}/fd"))?.count() as u64;
        Ok([
            Measure::new("bytes of memory", Unit::Memory, field("RssAnon:")? * 1024),
            Measure::new("threads", Unit::Handles, field("Threads:")?),
            Measure::new("descriptors", Unit::Handles, descriptors),
        ])
    }

    /// The service stops when its input ends.
    pub(super) fn ask_to_stop(&mut self) {
        self.process.child.stdin = None;
    }

    pub(super) fn finish(mut self) -> Result<Answers> {
        let status = self.process.child.wait()?;
        ensure!(status.success(), "{self} did not stop cleanly: {status}");
        self.process.read_to_end()?;
        Ok(std::mem::take(&mut lock(&self.answers)))
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the instance with the callers {:?}", self.callers)
    }
}

impl Process {
    fn start(
        servers: &Servers,
        log: Log,
        callers: &Range<i64>,
        answers: Arc<Mutex<Answers>>,
    ) -> Result<Self> {
        static STARTS: AtomicU32 = AtomicU32::new(0);
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("soak-service").args(servers.urls()).current_dir(servers.folder());
        let numbers = [STARTS.fetch_add(1, Relaxed).into(), callers.start, callers.end];
        command.args(numbers.map(|number| number.to_string()));
        if let Log::File = log {
            command.arg(LOG_FOLDER);
        }
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().context("the service has no output")?);
        let read = move || output.lines().try_for_each(|line| lock(&answers).add(&line?));
        Ok(Self { child, reader: Some(thread::spawn(read)) })
    }

    fn read_to_end(&mut self) -> Result<()> {
        let Some(reader) = self.reader.take() else { return Ok(()) };
        reader.join().map_err(|_| anyhow!("the reader of a service's output panicked"))?
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

impl Answers {
    fn add(&mut self, line: &str) -> Result<()> {
        let (answer, id) = line.split_once(' ').with_context(|| format!("{line:?} has no id"))?;
        let id = id.parse()?;
        match answer {
            "committed" => {
                self.committed.push(id);
                self.kinds.insert(Transfer(id).kind());
            }
            "rolled-back" => self.rolled_back.push(id),
            "unknown" => self.unknown.push(id),
            "heuristic" => self.heuristic.push(id),
            _ => bail!("{line:?} is no answer"),
        }
        Ok(())
    }
}
