use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rustix::process::{Pid, Signal, kill_process};

use crate::folder::Folder;
use crate::{Certificates, wait_until};

/// How to start one kind of server.
#[derive(Debug)]
pub(crate) struct Program {
    pub(crate) path: PathBuf,
    /// `{port}` stands for the port.
    pub(crate) args: Vec<String>,
    /// What the server prints once it accepts connections.
    pub(crate) ready: &'static str,
    /// The signal that ends it at once and leaves nothing behind.
    pub(crate) stop: Signal,
}

/// The process of a running server. Each kind of server dereferences to this.
#[derive(Debug)]
pub struct Server {
    program: Program,
    port: u16,
    process: Mutex<Option<Child>>,
    certificates: Option<Certificates>,
    folder: Folder,
}

impl Server {
    pub(crate) fn start(folder: Folder, program: Program, tls: Option<Certificates>) -> Self {
        let mut server =
            Self { program, port: 0, process: Mutex::new(None), certificates: tls, folder };
        for _ in 0..10 {
            server.port = free_port();
            if server.launch() {
                return server;
            }
            if !server.log().contains("already in use") {
                break;
            }
        }
        panic!("{} did not start:\n{}", server.program.path.display(), server.log());
    }

    /// The TCP port on 127.0.0.1. It stays the same over a restart.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The temporary folder that holds everything of this server.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn own_folder(&self) -> &Folder {
        &self.folder
    }

    /// The id of the main process, unless the server is down.
    pub fn pid(&self) -> Option<u32> {
        self.process().as_ref().map(Child::id)
    }

    /// What the server has printed since it last started.
    pub fn log(&self) -> String {
        self.folder.log()
    }

    /// The certificates of a server started with [`require_tls`](crate::Settings::require_tls).
    pub fn certificates(&self) -> &Certificates {
        self.certificates.as_ref().expect("this server was started without TLS")
    }

    /// Ends all of the server's processes with SIGKILL and waits until they are gone.
    pub fn crash(&self) {
        self.end(Signal::KILL);
    }

    /// Starts the server again on the same port and data, crashing it first if it still runs.
    pub fn restart(&self) {
        self.crash();
        wait_until("the server's port is free again", || {
            let started = self.launch();
            assert!(
                started || self.log().contains("already in use"),
                "no restart:\n{}",
                self.log()
            );
            started
        });
    }

    /// Stops all of the server's processes: connections stay open and nothing answers.
    pub fn freeze(&self) {
        if let Some(child) = &*self.process() {
            freeze(child.id());
        }
    }

    /// Undoes [`freeze`](Self::freeze).
    pub fn thaw(&self) {
        if let Some(child) = &*self.process() {
            signal(&children(child.id()), Signal::CONT);
            signal(&[child.id()], Signal::CONT);
        }
    }

    fn process(&self) -> MutexGuard<'_, Option<Child>> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns false if the server exits before it is ready.
    fn launch(&self) -> bool {
        let port = self.port.to_string();
        let args = self.program.args.iter().map(|arg| arg.replace("{port}", &port));
        let mut process = self.process();
        let child =
            process.insert(self.folder.spawn(self.folder.command(&self.program.path).args(args)));
        let mut exited = false;
        wait_until("the server is ready", || {
            exited = child.try_wait().expect("ask after the server").is_some();
            exited || self.log().contains(self.program.ready)
        });
        if exited {
            self.folder.forget_process();
            *process = None;
        }
        !exited
    }

    fn end(&self, with: Signal) {
        let mut process = self.process();
        let Some(mut child) = process.take() else { return };
        let family = freeze(child.id());
        signal(&family, with);
        if with != Signal::KILL {
            signal(&family, Signal::CONT);
        }
        self.folder.forget_process();
        let _ = child.wait();
        wait_until("the server's processes are gone", || {
            family.iter().all(|&pid| stat(pid).is_none_or(|(state, _)| state == 'Z'))
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.end(self.program.stop);
    }
}

/// Below the range of outgoing connections, so that none takes the port while a server is down.
fn free_port() -> u16 {
    let mut random = fastrand::Rng::with_seed(fastrand::u64(..) ^ u64::from(std::process::id()));
    (0..1000)
        .map(|_| random.u16(12_000..32_000))
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("find a free port on 127.0.0.1")
}

/// Stops a process and its children, and returns them all. PostgreSQL's children leave the process
/// group, so they are found by their parent, which is stopped first lest it start more.
fn freeze(parent: u32) -> Vec<u32> {
    signal(&[parent], Signal::STOP);
    wait_until("the server has stopped", || {
        stat(parent).is_none_or(|(state, _)| matches!(state, 'T' | 'Z'))
    });
    let mut family = children(parent);
    signal(&family, Signal::STOP);
    family.push(parent);
    family
}

fn signal(pids: &[u32], signal: Signal) {
    for pid in pids.iter().filter_map(|&pid| Pid::from_raw(pid.try_into().ok()?)) {
        let _ = kill_process(pid, signal);
    }
}

fn children(parent: u32) -> Vec<u32> {
    fs::read_dir("/proc")
        .expect("list /proc")
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter(|&pid| stat(pid).is_some_and(|(_, its_parent)| its_parent == parent))
        .collect()
}

/// The state and the parent of a process.
fn stat(pid: u32) -> Option<(char, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?))
}
