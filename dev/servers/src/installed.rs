//! The servers that `scripts/install-servers` installs.

use std::env;
use std::path::PathBuf;

/// A program of an installed server, such as `mysqld` of `mysql-8.4`.
pub(crate) fn program(server: &str, name: &str) -> PathBuf {
    let path = cache().join(server).join("bin").join(name);
    assert!(path.exists(), "{} is missing; run scripts/install-servers {server}", path.display());
    path
}

fn cache() -> PathBuf {
    match env::var_os("JTA_SERVERS") {
        Some(folder) => folder.into(),
        None if rustix::process::geteuid().is_root() => "/var/cache/jta-servers".into(),
        None => env::home_dir().expect("find the home folder").join(".cache/jta-servers"),
    }
}
