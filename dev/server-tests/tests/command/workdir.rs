//! Running the command, in a folder of its own.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use jta_servers::wait_until;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) struct WorkDir {
    folder: TempDir,
    pub(crate) environment: Vec<(&'static str, String)>,
}

/// A process that is killed if it is dropped.
pub(crate) struct Running {
    child: Child,
    outputs: [PathBuf; 2],
}

#[derive(Debug)]
#[must_use]
pub(crate) struct Ended {
    pub(crate) status: ExitStatus,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl WorkDir {
    pub(crate) fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), environment: Vec::new() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// The whole lines of a file that may not exist yet.
    pub(crate) fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(name)).unwrap_or_default();
        text.split_inclusive('\n').filter_map(|l| l.strip_suffix('\n')).map(Into::into).collect()
    }

    /// Waits until a drill has acknowledged some more transactions in the file `acks`.
    #[track_caller]
    pub(crate) fn wait_for_commits(&self, acks: &str, drill: &mut Running) {
        let goal = self.lines(acks).len() + 10;
        wait_until("the drill commits again", || {
            assert!(drill.is_running(), "{:#?}", drill.end());
            self.lines(acks).len() >= goal
        });
    }

    pub(crate) fn spawn(&self, words: impl IntoIterator<Item: AsRef<OsStr>>) -> Running {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let outputs = ["out", "err"].map(|stream| self.path(&format!("{number}.{stream}")));
        let child = Command::new(env!("CARGO_BIN_EXE_jta-rig"))
            .args(words)
            .current_dir(&self.folder)
            .env("TMPDIR", self.folder.path())
            .envs(self.environment.iter().cloned())
            .stdin(Stdio::null())
            .stdout(File::create(&outputs[0]).unwrap())
            .stderr(File::create(&outputs[1]).unwrap())
            .spawn()
            .unwrap();
        Running { child, outputs }
    }

    /// Starts `jta` with the words of `line`.
    pub(crate) fn start(&self, line: &str) -> Running {
        self.spawn(line.split_whitespace())
    }

    #[track_caller]
    pub(crate) fn jta(&self, line: &str) -> Ended {
        self.start(line).end()
    }
}

impl Running {
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn errors_so_far(&self) -> String {
        fs::read_to_string(&self.outputs[1]).unwrap()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub(crate) fn end(&mut self) -> Ended {
        wait_until("the command ends", || !self.is_running());
        self.end_whenever()
    }

    /// For a run that may outlast the usual patience.
    pub(crate) fn end_whenever(&mut self) -> Ended {
        let status = self.child.wait().unwrap();
        let [out, err] = self.outputs.each_ref().map(|path| fs::read_to_string(path).unwrap());
        Ended { status, out, err }
    }

    /// Ends a drill's work as Ctrl-C does, and waits for its audit.
    #[track_caller]
    pub(crate) fn interrupt(&mut self) -> Ended {
        self.signal(Signal::INT);
        self.end()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Ended {
    #[track_caller]
    pub(crate) fn exits(&self, code: i32) -> &Self {
        assert_eq!(self.status.code(), Some(code), "\n{}\n{}", self.out, self.err);
        self
    }

    #[track_caller]
    pub(crate) fn says(&self, text: &str) -> &Self {
        let all = format!("{}\n{}", self.out, self.err);
        assert!(all.contains(text), "{text:?} is not in:\n{all}");
        self
    }

    #[track_caller]
    pub(crate) fn hides(&self, text: &str) -> &Self {
        assert!(!self.out.contains(text) && !self.err.contains(text), "{text:?} is in {self:#?}");
        self
    }

    /// The report, whose `ok` must agree with the exit status.
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        let report: Value = serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{self:#?}"));
        assert_eq!(report["ok"], self.status.success(), "{self:#?}");
        report
    }
}
