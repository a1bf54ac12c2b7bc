//! The Java side of the bridge: its sources, and the jar that is made of them at the first start.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{self, Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Error;
use crate::launch::Launch;

macro_rules! sources {
    ($($name:literal),* $(,)?) => {
        &[$((concat!($name, ".java"), include_str!(concat!("../java/", $name, ".java")))),*]
    };
}

const SOURCES: &[(&str, &str)] = sources![
    "BranchId",
    "Bridge",
    "CheckedSession",
    "DataSources",
    "DirectSession",
    "Driver",
    "Failure",
    "Fitness",
    "Identity",
    "Product",
    "Reply",
    "Request",
    "Screen",
    "Session",
    "Settings",
    "Statements",
    "Times",
    "Values",
    "Worker",
];

const TOOL_LIMIT: Duration = Duration::from_secs(300);

/// The compiled helper. A JVM that has opened it no longer needs the file.
pub(crate) struct Jar {
    pub(crate) path: PathBuf,
    /// Its folder, where there is no cache.
    _temporary: Option<TempDir>,
}

impl Jar {
    /// Calls `pause` while the compiler runs, and gives up if that returns false.
    pub(crate) fn find_or_build(launch: &Launch, pause: &dyn Fn() -> bool) -> Result<Self, Error> {
        let checksum =
            SOURCES.iter().fold(0, |sum, (_, text)| crc32c::crc32c_append(sum, text.as_bytes()));
        let name = format!("{}-{checksum:08x}-jta-jdbc.jar", env!("CARGO_PKG_VERSION"));
        let cache = launch.cache.as_ref().and_then(|cache| path::absolute(cache).ok());
        let cached = cache.as_ref().map(|cache| cache.join(&name));
        if let Some(path) = cached.clone().filter(|path| path.is_file()) {
            return Ok(Self { path, _temporary: None });
        }

        let in_cache = cache.and_then(|cache| {
            DirBuilder::new().recursive(true).mode(0o755).create(&cache).ok()?;
            TempDir::with_prefix_in("build-", cache).ok()
        });
        let target = cached.filter(|_| in_cache.is_some());
        let folder = in_cache.map_or_else(|| TempDir::with_prefix("jta-jdbc-"), Ok);
        let folder = folder.map_err(unwritable)?;
        let path = folder.path().join(name);
        build(launch, folder.path(), &path, pause)?;
        // Processes that race here each put a whole jar in place.
        Ok(match target.filter(|target| fs::rename(&path, target).is_ok()) {
            Some(path) => Self { path, _temporary: None },
            None => Self { path, _temporary: Some(folder) },
        })
    }
}

fn unwritable(error: io::Error) -> Error {
    Error::setup(format!("cannot write the bridge's Java helper: {error}"))
}

fn build(
    launch: &Launch,
    folder: &Path,
    jar: &Path,
    pause: &dyn Fn() -> bool,
) -> Result<(), Error> {
    for (name, text) in SOURCES {
        fs::write(folder.join(name), text).map_err(unwritable)?;
    }
    // The tools are run as modules of the JVM that will load their output.
    let compile = "jdk.compiler/com.sun.tools.javac.Main -source 11 -target 11 -nowarn -proc:none \
                   -encoding UTF-8 -cp classes -d classes";
    let names = SOURCES.iter().map(|(name, _)| *name);
    run_tool(launch, folder, compile.split(' ').chain(names), pause)?;
    let pack = "jdk.jartool/sun.tools.jar.Main --create --file built.jar -C classes .";
    run_tool(launch, folder, pack.split(' '), pause)?;
    fs::rename(folder.join("built.jar"), jar)
        .and_then(|()| File::open(jar)?.sync_all())
        .map_err(unwritable)
}

fn run_tool<'a>(
    launch: &Launch,
    folder: &Path,
    words: impl Iterator<Item = &'a str>,
    pause: &dyn Fn() -> bool,
) -> Result<(), Error> {
    let log = folder.join("output");
    let output = File::create(&log).map_err(unwritable)?;
    let mut command = launch.java();
    command.current_dir(folder).args(["-XX:TieredStopAtLevel=1", "-m"]).args(words);
    // The JVM would repeat these, which may hold passwords and are meant for the driver.
    command
        .env_remove("JAVA_TOOL_OPTIONS")
        .env_remove("JDK_JAVA_OPTIONS")
        .env_remove("_JAVA_OPTIONS");
    command.stdin(Stdio::null()).stdout(output.try_clone().map_err(unwritable)?).stderr(output);
    let mut tool = command.spawn().map_err(|error| launch.unstartable(&error))?;

    let start = Instant::now();
    while matches!(tool.try_wait(), Ok(None)) && start.elapsed() < TOOL_LIMIT && pause() {}
    let _ = tool.kill();
    match tool.wait() {
        Ok(status) if status.success() => Ok(()),
        ended => Err(Error::setup(format!(
            "{:?} cannot compile the bridge's helper, which takes a JDK of version 11 or later \
             ({}): {}",
            launch.java,
            ended.map_or_else(|error| error.to_string(), |status| status.to_string()),
            String::from_utf8_lossy(&fs::read(log).unwrap_or_default()),
        ))),
    }
}
