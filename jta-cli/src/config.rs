//! The configuration file. Its messages name a line, and never repeat a value.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::failure::{Failure, Result};
use crate::invisible;
use crate::jdbc::{Driver, JdbcAddress};
use crate::log::LogAddress;
use crate::resource::{Address, Resource, split_scheme};
use crate::secret::mask;
use crate::setup::Setup;

const MAX_SIZE: u64 = 1 << 20;
const LOG_KEYS: &[&str] = &["url", "url_env", "password_env"];
const RESOURCE_KEYS: &[&str] =
    &["url", "url_env", "password_env", "last_resource", "classpath", "xa_class"];

type Item<'a> = Spanned<DeValue<'a>>;

pub(crate) fn read(path: &Path, driver: &Driver) -> Result<Setup> {
    let parse = || {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
            .map_err(Failure::usage)?;
        if bytes.len() as u64 > MAX_SIZE {
            return Err(Failure::usage(format!("a configuration takes at most {MAX_SIZE} bytes")));
        }
        Document { text: &decode(&bytes)?, base: path.parent().unwrap_or(path), driver }.setup()
    };
    parse().map_err(|failure| failure.of(mask(&path.to_string_lossy())))
}

/// UTF-8, or the UTF-16 that a byte-order mark announces.
fn decode(bytes: &[u8]) -> Result<String> {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = rest.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|_| odd.is_empty());
        text.ok_or_else(|| Failure::usage("it is marked as UTF-16, but is not; save it as UTF-8"))
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes).map_err(|error| error.valid_up_to()) {
            Ok(text) if !text.contains('\0') => text.to_owned(),
            other => {
                let good = other.err().or(bytes.iter().position(|byte| *byte == 0));
                let line = line_at(bytes, good.unwrap_or(0));
                return Err(Failure::usage(format!("line {line} is not UTF-8; save it as UTF-8")));
            }
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

struct Document<'a> {
    text: &'a str,
    /// Where its relative paths start.
    base: &'a Path,
    /// The JDBC driver of the command line.
    driver: &'a Driver,
}

impl Document<'_> {
    fn setup(&self) -> Result<Setup> {
        let root = DeTable::parse(self.text).map_err(|error| {
            self.refuse(error.span().unwrap_or_default(), &mask(error.message()))
        })?;
        let root = root.get_ref();
        self.check_keys(root, &["log", "resources"])?;
        let mut setup = Setup::default();
        if let Some(item) = root.get("log") {
            let parsed = LogAddress::parse(&self.url(item, LOG_KEYS)?, self.base);
            setup.log = Some(parsed.map_err(|e| self.refuse(item.span(), e.message()))?);
        }
        if let Some(item) = root.get("resources") {
            let table = item.get_ref().as_table().ok_or_else(|| {
                self.refuse(item.span(), "write each resource as a table, [resources.NAME]")
            })?;
            let mut entries: Vec<_> = table.iter().collect();
            entries.sort_by_key(|(name, _)| name.span().start);
            for (name, item) in entries {
                setup.resources.push(self.resource(name.get_ref(), item)?);
            }
        }
        Ok(setup)
    }

    fn resource(&self, name: &str, item: &Item<'_>) -> Result<Resource> {
        let (plain, own) = (self.plain_url(item, RESOURCE_KEYS)?, self.own_driver(item)?);
        let driver = if own.xa_class.is_some() { &own } else { self.driver };
        let url = if driver.bridges(&plain) { plain } else { self.url(item, RESOURCE_KEYS)? };
        let place = item.get_ref().get("url").unwrap_or(item).span();
        let mut resource = Resource::new(name, &url, self.base, driver)
            .map_err(|failure| self.refuse(place.clone(), failure.message()))?;
        if let Address::Jdbc(address) = &mut resource.address {
            let variable = item.get_ref().get("password_env");
            let password = variable.map(|variable| self.variable(variable)).transpose()?;
            *address = JdbcAddress::new(&url, own, password)?;
        } else if own.xa_class.is_some() || !own.class_path.is_empty() {
            let message = "classpath and xa_class are for a jdbc: URL that goes through the bridge";
            return Err(self.refuse(place, message));
        }
        if let Some(flag) = item.get_ref().get("last_resource") {
            let value = flag.get_ref().as_bool();
            resource.last_resource =
                value.ok_or_else(|| self.refuse(flag.span(), "last_resource is true or false"))?;
        }
        Ok(resource)
    }

    fn own_driver(&self, item: &Item<'_>) -> Result<Driver> {
        let text = |key| item.get_ref().get(key).map(|value| self.string(value)).transpose();
        let mut driver =
            Driver { xa_class: text("xa_class")?.map(Into::into), ..Driver::default() };
        driver.add_class_path(text("classpath")?.unwrap_or_default(), self.base);
        Ok(driver)
    }

    /// The URL that a string or a table stands for.
    fn plain_url(&self, item: &Item<'_>, keys: &[&str]) -> Result<String> {
        let Some(table) = item.get_ref().as_table() else {
            return self.string(item).map(str::to_owned);
        };
        self.check_keys(table, keys)?;
        match (table.get("url"), table.get("url_env")) {
            (Some(url), None) => self.string(url).map(str::to_owned),
            (None, Some(variable)) => self.variable(variable),
            _ => Err(self.refuse(item.span(), "give exactly one of url and url_env")),
        }
    }

    /// That URL, with its password.
    fn url(&self, item: &Item<'_>, keys: &[&str]) -> Result<String> {
        let url = self.plain_url(item, keys)?;
        let Some(variable) = item.get_ref().get("password_env") else { return Ok(url) };
        let is_file = |(scheme, _): (String, _)| scheme == "redb" || scheme == "sqlite";
        if !url.contains("://") || split_scheme(&url).is_some_and(is_file) {
            return Err(self.refuse(variable.span(), "only a server takes a password"));
        }
        let password = self.variable(variable)?;
        let joint = if url.contains('?') { '&' } else { '?' };
        let password = utf8_percent_encode(&password, NON_ALPHANUMERIC);
        Ok(format!("{}{joint}password={password}", url.trim()))
    }

    fn string<'v>(&self, item: &'v Item<'_>) -> Result<&'v str> {
        item.get_ref().as_str().ok_or_else(|| self.refuse(item.span(), "expected a quoted string"))
    }

    fn variable(&self, item: &Item<'_>) -> Result<String> {
        let name = self.string(item)?;
        std::env::var(name).map_err(|_| {
            // What is not spelt as variables are may be the password itself.
            let usual = name.chars().all(|c| matches!(c, 'A'..='Z' | '0'..='9' | '_'));
            let name = if usual { name } else { "named here" };
            let message = format!("the environment variable {name} is not set, or is not UTF-8");
            self.refuse(item.span(), &message)
        })
    }

    fn check_keys(&self, table: &DeTable<'_>, known: &[&str]) -> Result<()> {
        let unknown = table.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        unknown.min_by_key(|key| key.span().start).map_or(Ok(()), |key| {
            let (name, known) = (mask(key.get_ref()), known.join(", "));
            Err(self
                .refuse(key.span(), &format!("unknown key {name:?}; the keys here are {known}")))
        })
    }

    fn refuse(&self, span: Range<usize>, message: &str) -> Failure {
        let line = line_at(self.text.as_bytes(), span.start);
        let found = self.text.lines().nth(line - 1).and_then(invisible::find);
        Failure::usage(match found {
            Some(found) => format!("line {line}: {message}; the line has {found}"),
            None => format!("line {line}: {message}"),
        })
    }
}
