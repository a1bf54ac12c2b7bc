//! A process has one Berkeley DB environment for XA, so each test gets a process of its own.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

const FOLDER: &str = "JTA_BERKELEY_FOLDER";

/// The folder that this process was given, if a test started it.
pub(crate) fn given_folder() -> Option<PathBuf> {
    env::var_os(FOLDER).map(PathBuf::from)
}

/// The command that runs the current test again, on `folder`.
pub(crate) fn again(folder: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", thread::current().name().unwrap()]).env(FOLDER, folder);
    command
}

pub(crate) fn isolated(test: impl FnOnce(&Path)) {
    if let Some(folder) = given_folder() {
        return test(&folder);
    }
    let folder = tempfile::tempdir().unwrap();
    let output = again(folder.path()).output().unwrap();
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    println!("{printed}{errors}");
    assert!(output.status.success() && printed.contains("ok. 1 passed"), "{}", output.status);
}
