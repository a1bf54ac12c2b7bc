//! The command line of a JVM.

use std::env;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Error;

/// Options that only HotSpot knows are harmless elsewhere. The user's come later, and so win.
const OPTIONS: [&str; 4] = [
    "-XX:+IgnoreUnrecognizedVMOptions",
    // A JVM that is killed would leave that file behind.
    "-XX:-UsePerfData",
    // After running out of memory, a driver may be in any state.
    "-XX:+ExitOnOutOfMemoryError",
    "-Djava.awt.headless=true",
];

/// All that tells one JVM from another. An option may hold a password, so this has no `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Launch {
    pub(crate) java: PathBuf,
    pub(crate) options: Vec<OsString>,
    pub(crate) class_path: Vec<OsString>,
    pub(crate) cache: Option<PathBuf>,
    /// Relative paths keep their meaning in a JVM that starts after this process has moved on.
    folder: Option<PathBuf>,
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

impl Launch {
    pub(crate) fn from_environment() -> Self {
        let caches = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
        Self {
            java: variable("JAVA_HOME").map_or_else(|| "java".into(), |home| home.join("bin/java")),
            options: Vec::new(),
            class_path: Vec::new(),
            cache: variable("JTA_JDBC_CACHE").or(caches.map(|caches| caches.join("jta-jdbc"))),
            folder: env::current_dir().ok(),
        }
    }

    /// `java`, in a process group of its own: Ctrl-C must leave this process a JVM to finish with.
    pub(crate) fn java(&self) -> Command {
        // The compiler runs in another folder, and a bare name is looked up on the `PATH`.
        let start = self.folder.as_ref().filter(|_| self.java.components().count() > 1);
        let mut command = Command::new(start.map_or(self.java.clone(), |at| at.join(&self.java)));
        command.process_group(0).args(OPTIONS);
        if let Some(folder) = self.folder.as_ref().filter(|folder| folder.is_dir()) {
            command.current_dir(folder);
        }
        command
    }

    pub(crate) fn bridge(&self, helper: &Path) -> Command {
        let inherited = env::var_os("CLASSPATH").filter(|_| self.class_path.is_empty());
        let mut class_path = helper.as_os_str().to_owned();
        for entry in self.class_path.iter().chain(&inherited).filter(|entry| !entry.is_empty()) {
            class_path.push(":");
            class_path.push(entry);
        }
        let mut command = self.java();
        command.args(&self.options).arg("-cp").arg(class_path).arg("jta.jdbc.Bridge");
        command
    }

    pub(crate) fn unstartable(&self, error: &io::Error) -> Error {
        Error::setup(format!(
            "cannot run {:?}: {error}; install a JDK of version 11 or later, and put it on the \
             PATH or in JAVA_HOME",
            self.java
        ))
    }
}
