//! A resource as the user names it, and the data source that this leads to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use jta_activemq::ActiveMqSource;
use jta_http::PeerSource;
use jta_jdbc::JdbcSource;
use jta_mysql::MySqlSource;
use jta_postgres::PgSource;
use jta_redb::RedbSource;
use jta_rusqlite::SqliteSource;
use jta_xa::{RecoverySource, XaCode, XaError, XaResource, XaResult};
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::jdbc::{Driver, JdbcAddress, Unchecked};
use crate::peer::PeerAddress;
use crate::secret::may_hold_password;

/// The manager's own limit.
const MAX_NAME_SIZE: usize = 255;

/// Where a resource is. A URL may hold a password, so this has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Address {
    Postgres(String),
    MySql(String),
    ActiveMq(String),
    Peer(PeerAddress),
    Redb(PathBuf),
    Sqlite(PathBuf),
    Jdbc(JdbcAddress),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Resource {
    pub(crate) name: String,
    pub(crate) address: Address,
    pub(crate) last_resource: bool,
}

#[derive(Clone)]
pub(crate) enum Source {
    Postgres(PgSource),
    MySql(MySqlSource),
    ActiveMq(ActiveMqSource),
    Peer(PeerSource),
    Redb(RedbSource),
    Sqlite(SqliteSource),
    Jdbc(JdbcSource),
}

/// A resource's name, and the way to it.
pub(crate) type Named = (String, Arc<dyn RecoverySource>);

/// The scheme of a pasted URL, in lower case and without a `jdbc:` prefix, and what follows it.
pub(crate) fn split_scheme(url: &str) -> Option<(String, &str)> {
    let (scheme, rest) = url.trim().split_once(':')?;
    match scheme.to_ascii_lowercase() {
        prefix if prefix == "jdbc" => split_scheme(rest),
        scheme => Some((scheme, rest)),
    }
}

impl Address {
    /// Relative paths start from `base`.
    pub(crate) fn parse(url: &str, base: &Path, driver: &Driver) -> Result<Self> {
        if driver.bridges(url) {
            return JdbcAddress::new(url, Driver::default(), None).map(Self::Jdbc);
        }
        let (scheme, rest) = split_scheme(url).unwrap_or_default();
        let url = format!("{scheme}:{rest}");
        let (checked, address) = match scheme.as_str() {
            "postgres" | "postgresql" => (verdict(PgSource::new(&url)), Self::Postgres(url)),
            "mysql" | "mariadb" => (verdict(MySqlSource::new(&url)), Self::MySql(url)),
            "http" | "https" => (Ok(()), Self::Peer(PeerAddress::parse(&url)?)),
            "activemq" => (verdict(ActiveMqSource::new(&url)), Self::ActiveMq(url)),
            "redb" => (Ok(()), Self::Redb(file(&scheme, rest, base)?)),
            "sqlite" => (Ok(()), Self::Sqlite(file(&scheme, rest, base)?)),
            _ => {
                return Err(Failure::usage(
                    "the URL must begin with postgres://, postgresql://, mysql://, mariadb://, \
                     activemq://, http://, https://, redb:, sqlite: or jdbc:",
                ));
            }
        };
        checked.map(|()| address)
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Postgres(_) => "postgres",
            Self::MySql(_) => "mysql",
            Self::Peer(_) => "http",
            Self::ActiveMq(_) => "activemq",
            Self::Redb(_) => "redb",
            Self::Sqlite(_) => "sqlite",
            Self::Jdbc(_) => "jdbc",
        }
    }
}

/// The path in the URL of an embedded store.
fn file(scheme: &str, rest: &str, base: &Path) -> Result<PathBuf> {
    match rest.strip_prefix("//").unwrap_or(rest) {
        "" | ":memory:" => {
            Err(Failure::usage(format!("{scheme}: needs the path of a file after it")))
        }
        path if scheme == "sqlite" && path.contains('?') => {
            Err(Failure::usage("sqlite: takes only a path; remove the `?` and what follows it"))
        }
        path => Ok(base.join(path)),
    }
}

fn verdict<T>(parsed: Result<T, impl std::fmt::Display>) -> Result<()> {
    parsed.map(drop).map_err(Failure::usage)
}

impl Resource {
    pub(crate) fn new(name: &str, url: &str, base: &Path, driver: &Driver) -> Result<Self> {
        let name = name.trim();
        let malformed = name.len() > MAX_NAME_SIZE || name.contains(char::is_control);
        if name.is_empty() || malformed || name.contains("://") {
            return Err(Failure::usage(format!(
                "a resource's name takes 1 to {MAX_NAME_SIZE} bytes, with no control character, \
                 and is no URL"
            )));
        }
        let address =
            Address::parse(url, base, driver).map_err(|failure| match may_hold_password(name) {
                true => failure,
                false => failure.of(format_args!("resource {name:?}")),
            })?;
        let last_resource = matches!(address, Address::Sqlite(_));
        Ok(Self { name: name.to_owned(), address, last_resource })
    }

    /// Reads `NAME=URL`. Where no log has to know the name, a bare URL is named for its kind.
    pub(crate) fn from_argument(argument: &str, needs_name: bool, driver: &Driver) -> Result<Self> {
        let here = Path::new("");
        let is_url = |head: &str| head.contains(":/") || Address::parse(head, here, driver).is_ok();
        match argument.split_once('=').filter(|(head, _)| !is_url(head)) {
            Some((name, url)) => Self::new(name, url, here, driver),
            None if needs_name => Err(Failure::usage(
                "--resource takes NAME=URL, with the name that the application registers it under",
            )),
            None => {
                Self::new(Address::parse(argument, here, driver)?.kind(), argument, here, driver)
            }
        }
    }

    /// Its data source. That connects to no server, but opens an embedded store, or creates it.
    pub(crate) fn open(&self) -> XaResult<Source> {
        let last = self.last_resource;
        let refused = |error: jta_xa::BoxError| XaError::new(XaCode::RM_ERR, error);
        match &self.address {
            Address::Postgres(url) => PgSource::new(url)
                .map(|source| Source::Postgres(if last { source.last_resource() } else { source })),
            Address::MySql(url) => MySqlSource::new(url)
                .map(|source| Source::MySql(if last { source.last_resource() } else { source })),
            Address::Peer(address) => address.source().map(Source::Peer),
            Address::ActiveMq(url) => {
                ActiveMqSource::new(url).map(Source::ActiveMq).map_err(|e| refused(e.into()))
            }
            Address::Redb(path) => {
                RedbSource::open(path).map(Source::Redb).map_err(|e| refused(e.into()))
            }
            Address::Sqlite(path) => SqliteSource::open(path).map(Source::Sqlite),
            Address::Jdbc(address) => {
                address.source().map(Source::Jdbc).map_err(|e| refused(e.into()))
            }
        }
    }

    /// Its data source for recovery. A store that is missing is not created, since a mistyped path
    /// would then look like a store with nothing to recover. It fails as a dead server does.
    pub(crate) fn for_recovery(&self) -> Named {
        let (name, source) = match self.address {
            Address::Jdbc(_) => self.for_inspection(),
            _ => return self.existing(Self::open),
        };
        (name, Arc::new(Unchecked(source)))
    }

    /// Like [`for_recovery`](Self::for_recovery), but the source writes nothing.
    pub(crate) fn for_inspection(&self) -> Named {
        self.existing(|resource| {
            if let Address::Redb(path) = &resource.address {
                let opened = RedbSource::open_for_inspection(path);
                return opened
                    .map(Source::Redb)
                    .map_err(|error| XaError::new(XaCode::RM_ERR, error));
            }
            if let Address::Sqlite(path) = &resource.address {
                return SqliteSource::open_for_inspection(path).map(Source::Sqlite);
            }
            Ok(match resource.open()? {
                Source::Postgres(source) => Source::Postgres(source.for_inspection()),
                Source::MySql(source) => Source::MySql(source.for_inspection()),
                peer @ Source::Peer(_) => peer,
                Source::ActiveMq(source) => Source::ActiveMq(source.for_inspection()),
                Source::Jdbc(source) => Source::Jdbc(source.for_inspection()),
                store @ (Source::Redb(_) | Source::Sqlite(_)) => store,
            })
        })
    }

    fn existing(&self, open: impl FnOnce(&Self) -> XaResult<Source>) -> Named {
        let opened = match &self.address {
            Address::Redb(path) | Address::Sqlite(path)
                if path.try_exists().is_ok_and(|exists| !exists) =>
            {
                Err(XaError::new(XaCode::RM_FAIL, format!("there is no store at {path:?}")))
            }
            _ => open(self),
        };
        let source =
            opened.map_or_else(|error| Arc::new(Unopened(error)) as _, Source::for_recovery);
        (self.name.clone(), source)
    }
}

impl Source {
    pub(crate) fn for_recovery(self) -> Arc<dyn RecoverySource> {
        match self {
            Self::Postgres(source) => Arc::new(source),
            Self::MySql(source) => Arc::new(source),
            Self::Peer(source) => Arc::new(source),
            Self::ActiveMq(source) => Arc::new(source),
            Self::Redb(source) => Arc::new(source),
            Self::Sqlite(source) => Arc::new(source),
            Self::Jdbc(source) => Arc::new(source),
        }
    }
}

/// A store that could not be opened.
struct Unopened(XaError);

impl RecoverySource for Unopened {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Err(self.0.clone())
    }
}
