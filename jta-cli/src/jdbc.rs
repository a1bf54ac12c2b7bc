//! Resources that are reached through the JDBC bridge.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use clap::{Args, ValueHint};
use jta_jdbc::{JdbcFixture, JdbcSource};
use jta_tck::{FixtureResult, ResourceSuite};
use jta_xa::{BoxError, RecoverySource, XaResource, XaResult};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::resource::{Address, Resource, split_scheme};

/// A command is over before the JVM's slower compiler pays. Derby would look for a deadlock only
/// after twenty seconds.
const JAVA_OPTIONS: [&str; 2] = ["-XX:TieredStopAtLevel=1", "-Dderby.locks.deadlockTimeout=2"];

/// Every source that was made, so that a command starts each JVM once and can wait for its end.
static SOURCES: Mutex<Vec<JdbcSource>> = Mutex::new(Vec::new());

/// The driver, as the command line or one resource of the configuration file names it.
#[derive(Args, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Driver {
    /// The jars of JDBC drivers, with colons between; repeatable
    #[arg(long = "classpath", global = true, value_name = "PATH", display_order = 90)]
    #[arg(value_hint = ValueHint::AnyPath)]
    pub(crate) class_path: Vec<String>,
    /// The JDBC driver's XADataSource; sends jdbc:postgresql: and jdbc:mariadb: through the bridge
    #[arg(long, global = true, value_name = "NAME", display_order = 91)]
    pub(crate) xa_class: Option<String>,
}

/// It may hold a password, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JdbcAddress {
    url: String,
    driver: Driver,
    password: Option<String>,
}

fn driver_name(url: &str) -> String {
    split_scheme(url).unwrap_or_default().0
}

fn is_class_of(class: &str, url: &str) -> bool {
    class.to_ascii_lowercase().split('.').any(|part| part == driver_name(url))
}

impl Driver {
    /// Whether `url` goes through the bridge, and not through an adapter of ours.
    pub(crate) fn bridges(&self, url: &str) -> bool {
        let is_jdbc = url.trim().get(..5).is_some_and(|start| start.eq_ignore_ascii_case("jdbc:"));
        is_jdbc
            && match driver_name(url).as_str() {
                "postgresql" | "mariadb" => self.xa_class.is_some(),
                "mysql" => self.xa_class.as_ref().is_some_and(|class| is_class_of(class, url)),
                "postgres" | "activemq" | "redb" => false,
                _ => true,
            }
    }

    /// Takes a class path whose relative entries start from `base`.
    pub(crate) fn add_class_path(&mut self, entries: &str, base: &Path) {
        let entries = entries.split(':').filter(|entry| !entry.is_empty());
        self.class_path.extend(entries.map(|entry| base.join(entry).display().to_string()));
    }

    /// Gives the command line's driver to the resources that go through the bridge.
    ///
    /// One class cannot suit several drivers. It goes to the URLs that tell that very class, or
    /// else to those whose driver it is named for, or else to those that tell none, or else to all.
    pub(crate) fn apply(&self, resources: &mut [Resource]) -> Result<()> {
        let mut bridged: Vec<_> = (resources.iter_mut())
            .filter_map(|Resource { name, address, .. }| match address {
                Address::Jdbc(address) => Some((name, address)),
                _ => None,
            })
            .collect();
        let closeness = |address: &JdbcAddress| {
            let class = self.xa_class.as_deref().filter(|_| address.driver.xa_class.is_none())?;
            let told = address.class();
            Some((told.as_deref() == Some(class), is_class_of(class, &address.url), told.is_none()))
        };
        let closest = bridged.iter().filter_map(|(_, address)| closeness(address)).max();
        for (name, address) in &mut bridged {
            if closest.is_some() && closeness(address) == closest {
                address.driver.xa_class.clone_from(&self.xa_class);
            }
            address.driver.class_path.extend(self.class_path.iter().cloned());
            let missing = if address.class().is_none() {
                "the URL does not tell the driver's XADataSource; name it with --xa-class"
            } else if address.driver.class_path.is_empty()
                && std::env::var_os("CLASSPATH").is_none()
            {
                "a JDBC URL needs the driver's jars; name them with --classpath"
            } else {
                continue;
            };
            return Err(Failure::usage(missing).of(format_args!("resource {name:?}")));
        }
        Ok(())
    }
}

impl JdbcAddress {
    pub(crate) fn new(url: &str, driver: Driver, password: Option<String>) -> Result<Self> {
        drop(JdbcSource::new(url).map_err(Failure::usage)?);
        Ok(Self { url: url.trim().to_owned(), driver, password })
    }

    fn class(&self) -> Option<String> {
        let told = || JdbcSource::new(&self.url).ok()?.xa_class_name().map(str::to_owned);
        self.driver.xa_class.clone().or_else(told)
    }

    pub(crate) fn source(&self) -> Result<JdbcSource, jta_jdbc::Error> {
        let source = JAVA_OPTIONS.iter().fold(JdbcSource::new(&self.url)?, JdbcSource::java_option);
        let source = self.driver.class_path.iter().fold(source, JdbcSource::class_path);
        let source = self.driver.xa_class.iter().fold(source, JdbcSource::xa_class);
        let source = self.password.iter().fold(source, JdbcSource::password);
        SOURCES.lock().unwrap_or_else(PoisonError::into_inner).push(source.clone());
        Ok(source)
    }

    /// Whether the database has its files open in the JVM, so that killing the JVM crashes it.
    fn is_embedded(&self) -> bool {
        let (name, rest) = split_scheme(&self.url).unwrap_or_default();
        let elsewhere = ["//", "memory:", "mem:", "tcp:", "ssl:", "hsql", "http", "res:"];
        matches!(name.as_str(), "derby" | "h2" | "hsqldb")
            && !elsewhere.iter().any(|start| rest.starts_with(start))
    }
}

pub(crate) fn suite(source: JdbcSource, address: &Address) -> FixtureResult<ResourceSuite> {
    let fixture = JdbcFixture::new(source)?;
    let embedded = matches!(address, Address::Jdbc(address) if address.is_embedded());
    Ok(ResourceSuite::new(if embedded { fixture.restart_jvm() } else { fixture }))
}

/// Ends this process's JVMs and waits for them, which frees embedded databases for another.
pub(crate) fn stop_jvms() {
    SOURCES.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(JdbcSource::stop_jvm);
}

/// A source for inspection creates no database, and can still finish branches. This spares it the
/// check, which a database that is unfit for new branches would fail.
pub(crate) struct Unchecked(pub(crate) Arc<dyn RecoverySource>);

impl RecoverySource for Unchecked {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        self.0.open_resource()
    }
}

/// Creates the table of `definition`, `name (key columns)`, in SQL that every database takes. The
/// probe asks for one key, since a scan could wait for the locks of a prepared branch.
pub(crate) fn create_table(source: &JdbcSource, definition: &str) -> Result<(), BoxError> {
    let mut words = definition.split([' ', '(']).filter(|word| !word.is_empty());
    let (name, key) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let client = source.client()?;
    let probe = || client.execute(&format!("SELECT 1 FROM {name} WHERE {key} = ''"), &[]);
    let definition = definition.replace("varchar(64) primary", "varchar(64) not null primary");
    let created = probe().or_else(|_| client.execute(&format!("CREATE TABLE {definition}"), &[]));
    let found = created.or_else(|error| probe().map_err(|_| error));
    Ok(found.map(drop).map_err(|error| format!("cannot create the table {name}: {error}"))?)
}
