//! Where the broker is and how to treat it, most of which comes from one URL.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use jta_xa::{XaCode, XaError, XaResult};
use percent_encoding::percent_decode_str;
use url::{Host, Url};

use crate::Error;
use crate::identity::LastStore;
use crate::password::PasswordProvider;
use crate::redelivery::RedeliveryPolicy;
use crate::transport::Tls;

const DEFAULT_PORT: u16 = 61616;
const DAY_MILLIS: u64 = 24 * 60 * 60 * 1000;
const PARAMETERS: &str = "user, password, sslmode, sslrootcert, timeout_ms, max_frame_size, \
                          max_redeliveries, redelivery_delay_ms and identity";

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) user: Option<String>,
    pub(crate) password: Option<String>,
    pub(crate) tls: Option<Tls>,
    pub(crate) timeout: Duration,
    pub(crate) max_frame_size: usize,
    pub(crate) redelivery: RedeliveryPolicy,
    pub(crate) identity: Option<String>,
    pub(crate) last_store: LastStore,
    pub(crate) password_provider: Option<Arc<PasswordProvider>>,
    /// Whether its connections only read.
    pub(crate) inspecting: bool,
}

impl Settings {
    /// No error repeats a value of the URL, since a password with a stray `?` or `/` in it can end
    /// up in any part.
    pub(crate) fn parse(url: &str) -> Result<Self, String> {
        let url = Url::parse(url.trim()).map_err(|error| error.to_string())?;
        if url.scheme() != "activemq" {
            return Err("it must start with activemq://".into());
        }
        if !matches!(url.path(), "" | "/") || url.fragment().is_some() {
            return Err("it takes no path or fragment; percent-encode / and # in a password".into());
        }
        let host = match url.host() {
            Some(Host::Ipv6(address)) => address.to_string(),
            Some(host) => host.to_string(),
            None => return Err("it names no host".into()),
        };
        let mut settings = Self {
            host,
            port: url.port().unwrap_or(DEFAULT_PORT),
            user: Some(url.username()).filter(|user| !user.is_empty()).map(decode).transpose()?,
            password: url.password().map(decode).transpose()?,
            tls: None,
            timeout: Duration::from_secs(30),
            max_frame_size: 100 << 20,
            redelivery: RedeliveryPolicy::default(),
            identity: None,
            last_store: LastStore::default(),
            password_provider: None,
            inspecting: false,
        };
        settings.apply(url.query().unwrap_or_default())?;
        Ok(settings)
    }

    fn apply(&mut self, query: &str) -> Result<(), String> {
        let (mut encrypted, mut roots, mut after_password) = (None, None, false);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = decode(value)?;
            let number = |range: RangeInclusive<u64>| {
                value.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
                    format!("{name} must be a number from {} to {}", range.start(), range.end())
                })
            };
            match name {
                "user" => self.user = Some(value),
                "password" => self.password = Some(value),
                "sslmode" => match value.as_str() {
                    "disable" => encrypted = Some(false),
                    "require" | "verify-full" => encrypted = Some(true),
                    _ => return Err("sslmode must be disable, require or verify-full".into()),
                },
                "sslrootcert" => roots = Some(value),
                "timeout_ms" => self.timeout = Duration::from_millis(number(100..=DAY_MILLIS)?),
                "max_frame_size" => self.max_frame_size = number(64 << 10..=1 << 30)? as usize,
                "max_redeliveries" if value == "unlimited" => {
                    self.redelivery.max_redeliveries = None
                }
                "max_redeliveries" => {
                    self.redelivery.max_redeliveries = Some(number(0..=1_000_000)? as u32)
                }
                "redelivery_delay_ms" => {
                    self.redelivery.delay = Duration::from_millis(number(0..=DAY_MILLIS)?);
                }
                "identity" if is_identity(&value) => self.identity = Some(value),
                "identity" => return Err("identity takes 1 to 128 letters, digits or -_.".into()),
                _ if after_password || query.contains('@') || !is_identity(name) => {
                    return Err(
                        "a parameter is unknown; percent-encode ? and & in a password".into()
                    );
                }
                _ => return Err(format!("{name} is no parameter; there are {PARAMETERS}")),
            }
            after_password = name == "password";
        }
        match (encrypted, &roots) {
            (Some(false), Some(_)) => return Err("sslrootcert contradicts sslmode=disable".into()),
            (Some(false) | None, None) => {}
            _ => self.tls = Some(Tls::new(&self.host, roots.as_deref())?),
        }
        Ok(())
    }

    /// Refuses anything that would change the broker, on a connection that is for inspection.
    pub(crate) fn check_writable(&self) -> XaResult<()> {
        if self.inspecting {
            return Err(XaError::new(XaCode::PROTO, "this connection is only for inspection"));
        }
        Ok(())
    }

    /// The error for a connection that has failed.
    pub(crate) fn lost(&self, cause: impl fmt::Display) -> Error {
        Error::Connection(format!("{} port {}: {cause}", self.host, self.port))
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("host", &self.host)
            .field("port", &self.port)
            .field("user", &self.user)
            .field("tls", &self.tls.is_some())
            .finish_non_exhaustive()
    }
}

pub(crate) fn is_identity(text: &str) -> bool {
    (1..=128).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

fn decode(text: &str) -> Result<String, String> {
    let text = percent_decode_str(text).decode_utf8();
    text.map(String::from).map_err(|_| "a percent-encoded part is not UTF-8".into())
}
