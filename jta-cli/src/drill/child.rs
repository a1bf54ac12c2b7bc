//! The process that gets killed. Its settings come through a pipe, so that no password shows in its
//! command line or its environment, and it reports each transaction through another.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGINT, SIGKILL};

use super::Monitor;
use super::readers::{self, Reading};
use super::tally::Event;
use super::workload::{DrillConfig, Workload};
use crate::failure::{Failure, Result};
use crate::output::Report;
use crate::resource::Address;

/// How long a child may take over its first transaction before its time runs anyway.
const START_UP_LIMIT: Duration = Duration::from_secs(10);
/// The same, if it must first start a JVM, and perhaps recover an embedded database.
const JVM_START_UP_LIMIT: Duration = Duration::from_secs(60);

/// What a child tells its parent.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Line {
    Event(Event),
    Reading(Reading),
}

impl Line {
    fn send(self) {
        let line = serde_json::to_string(&self).unwrap_or_default() + "\n";
        let _ = io::stdout().write_all(line.as_bytes());
    }
}

/// Runs `kills` child processes, one after another, over the drill's time. SIGKILL ends each.
pub(super) fn kill_repeatedly(
    config: &DrillConfig,
    kills: u32,
    monitor: &mut Monitor,
) -> Result<()> {
    let unstartable = |error| Failure::trouble(error).of("cannot run the drill's child process");
    // Asked once: after an upgrade has replaced the file, the system no longer names it.
    let program = std::env::current_exe().map_err(unstartable)?;
    let mut start_up = None;
    for process_number in 1..=kills {
        let config = DrillConfig { process_number, ..config.clone() };
        let status =
            run_until_killed(&program, &config, kills - process_number + 1, &mut start_up, monitor)
                .map_err(unstartable)?;
        match status.signal() {
            Some(SIGKILL) => monitor.kills += 1,
            Some(SIGINT) => break,
            _ => return Err(Failure::trouble(format!("the work ended by itself, with {status}"))),
        }
        if monitor.is_cut_short() {
            break;
        }
    }
    Ok(())
}

/// `start_up` is how long the latest child took to end its first transaction.
fn run_until_killed(
    program: &Path,
    config: &DrillConfig,
    kills_left: u32,
    start_up: &mut Option<Duration>,
    monitor: &mut Monitor,
) -> io::Result<ExitStatus> {
    let has_jvm = config.resources.iter().any(|found| matches!(found.address, Address::Jdbc(_)));
    let start_up_limit = if has_jvm { JVM_START_UP_LIMIT } else { START_UP_LIMIT };
    let text = serde_json::to_string(config)? + "\n";
    let (started, tally) = (Instant::now(), monitor.tally.clone());
    let mut child = Command::new(program)
        .args(["drill", "--child"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    // A child that cannot take its settings has ended, and its status tells why.
    let _ = child.stdin.as_mut().map(|pipe| pipe.write_all(text.as_bytes()));
    let (before, reports) = (tally.so_far(), child.stdout.take());
    thread::scope(|scope| {
        scope.spawn(|| {
            // A line that the kill cut short is no event.
            let lines = reports.into_iter().flat_map(|pipe| BufReader::new(pipe).lines());
            let events = lines.map_while(|line| serde_json::from_str(&line.ok()?).ok());
            events.for_each(|line| match line {
                Line::Event(event) => tally.record(event),
                Line::Reading(reading) => tally.read(reading),
            });
        });
        let has_ended = |child: &mut Child| !matches!(child.try_wait(), Ok(None));
        let moment = match *start_up {
            // Some kills fall while the log is being opened, or the last crash recovered from.
            Some(time) if kills_left > 1 && fastrand::u8(..8) == 0 => {
                started + time.mul_f64(fastrand::f64())
            }
            _ => {
                monitor.until(|| {
                    tally.so_far() != before
                        || started.elapsed() > start_up_limit
                        || has_ended(&mut child)
                });
                *start_up = Some(started.elapsed());
                let share = monitor.length.saturating_sub(started - monitor.start) / kills_left;
                let jitter = if kills_left > 1 { 0.25 + 1.5 * fastrand::f64() } else { 1.0 };
                started + share.mul_f64(jitter)
            }
        };
        monitor.until(|| Instant::now() >= moment || has_ended(&mut child));
        child.kill()?;
        child.wait()
    })
}

/// The child's side. It works until it is killed, or its parent is gone.
pub(crate) fn run_child() -> Result<Report> {
    let mut text = String::new();
    io::stdin().read_line(&mut text).map_err(Failure::trouble)?;
    let config: DrillConfig = serde_json::from_str(&text)
        .map_err(|_| Failure::usage("--child is for the drill's own use"))?;
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
    if let Some(address) = config.serve {
        return super::serve::run_child(&config, address);
    }
    let workload = Workload::open(&config, Duration::MAX)?;
    let work = || {
        workload.work(Arc::new(|event| Line::Event(event).send()), || {
            loop {
                thread::park();
            }
        })
    };
    readers::beside(&workload, &config, |reading| Line::Reading(reading).send(), work)?;
    Err(Failure::trouble("the work has ended"))
}
