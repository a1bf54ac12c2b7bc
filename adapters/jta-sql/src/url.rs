use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use jta_xa::{XaCode, XaError, XaResult};
use percent_encoding::percent_decode_str;

use crate::Server;
use crate::role::Target;

/// How much a connection asks of TLS, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum TlsMode {
    /// No TLS.
    Disable,
    /// TLS if the server offers it, with any certificate.
    #[default]
    Prefer,
    /// TLS, with any certificate.
    Require,
    /// TLS, with a certificate from a trusted authority.
    VerifyCa,
    /// TLS, with a certificate from a trusted authority that names the host.
    VerifyFull,
}

/// The TLS settings of a URL.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Tls {
    /// What is asked.
    pub mode: TlsMode,
    /// A PEM file of trusted authorities, in place of the usual ones.
    pub root: Option<PathBuf>,
    /// PEM files of the client's certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// A server's address.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    /// A name, an IP address without brackets, or the path of a socket.
    pub name: String,
    /// The port, which has the server's default if the URL names none.
    pub port: u16,
}

/// A database URL, in any form that people paste. `Debug` and `Display` show no password.
///
/// General URL parsers refuse libpq's list of hosts, so the parts are split here.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    server: Server,
    /// The account.
    pub user: Option<String>,
    /// Its password.
    pub password: Option<String>,
    /// At least one address.
    pub hosts: Vec<Host>,
    /// The database.
    pub database: Option<String>,
    /// The TLS settings.
    pub tls: Tls,
    /// The parameter `connect_timeout`, unless it is zero.
    pub connect_timeout: Option<Duration>,
    /// The parameter `target_session_attrs`.
    pub(crate) target: Option<Target>,
    /// The parameter `load_balance_hosts` is `random`.
    pub(crate) shuffle_hosts: bool,
    /// An `UPDATE` on MySQL counts the rows that it matched, and not those that it changed. No
    /// parameter sets this: an ORM that relies on it does.
    pub counts_matched_rows: bool,
    /// The other parameters, for the driver.
    pub parameters: Vec<(String, String)>,
}

/// TLS parameters as they were written, before their defaults apply.
#[derive(Default)]
struct TlsParameters {
    mode: Option<TlsMode>,
    switch: Option<TlsMode>,
    root: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl Url {
    /// Splits and decodes `text`.
    ///
    /// # Errors
    /// `XAER_INVAL`, naming the part at fault but never its value.
    pub fn parse(server: Server, text: &str) -> XaResult<Self> {
        let (schemes, default_port) = schemes_and_port(server);
        let known = |scheme: &str| {
            let scheme = scheme.to_ascii_lowercase();
            schemes.contains(&scheme.strip_prefix("jdbc:").unwrap_or(&scheme))
        };
        let (_, rest) =
            text.trim().split_once("://").filter(|(scheme, _)| known(scheme)).ok_or_else(|| {
                Self::invalid(format!("it must begin with {}:// or {}://", schemes[0], schemes[1]))
            })?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (account, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = account.split_once(':').unwrap_or((account, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs: Vec<_> = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        // Here a password has spilled over, and would be shown as a name.
        if path.contains('@') || pairs.iter().any(|(name, _)| name.contains('@')) {
            return Err(Self::invalid("percent-encode any /, ? and @ in the password or database"));
        }
        check_password_parameter([user, hosts, path], &pairs)?;

        let mut url = Self {
            server,
            user: non_empty(decode(user)?),
            password: non_empty(decode(password)?),
            hosts: parse_hosts(hosts, default_port)?,
            database: non_empty(decode(path)?),
            tls: Tls::default(),
            connect_timeout: None,
            target: None,
            shuffle_hosts: false,
            counts_matched_rows: false,
            parameters: Vec::new(),
        };
        let mut tls = TlsParameters::default();
        for (name, value) in pairs {
            url.set(decode(name)?, decode(value)?, &mut tls)?;
        }
        url.tls = tls.resolve()?;
        if url.hosts.iter().any(|host| host.name.is_empty()) {
            return Err(Self::invalid("it names no host"));
        }
        if server == Server::MySql && url.database.is_none() {
            return Err(Self::invalid("it names no database"));
        }
        if url.tls.mode >= TlsMode::Require && url.hosts.iter().any(Host::is_socket) {
            return Err(Self::invalid("it asks for TLS, which a Unix socket does not have"));
        }
        Ok(url)
    }

    fn set(&mut self, name: String, value: String, tls: &mut TlsParameters) -> XaResult<()> {
        match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "user" => self.user = non_empty(value),
            "password" => self.password = non_empty(value),
            "dbname" => self.database = non_empty(value),
            "socket" | "unixsocket" => {
                self.hosts.iter_mut().for_each(|host| host.name = value.clone())
            }
            "host" => self.set_each(&value, |host, name| {
                host.name = name.to_owned();
                Ok(())
            })?,
            "port" => self.set_each(&value, |host, port| {
                host.port = parse_port(port)?;
                Ok(())
            })?,
            "targetsessionattrs" | "targetservertype" => self.target = Some(Target::parse(&value)?),
            "loadbalancehosts" => {
                self.shuffle_hosts = match value.to_ascii_lowercase().as_str() {
                    "random" | "true" => true,
                    "disable" | "false" => false,
                    _ => return Err(Self::invalid("load_balance_hosts must be random or disable")),
                };
            }
            "connecttimeout" => {
                let number: u32 = value
                    .parse()
                    .map_err(|_| Self::invalid("connect_timeout must be a whole number"))?;
                // The JDBC drivers of MySQL count in milliseconds.
                let jdbc = self.server == Server::MySql && name == "connectTimeout";
                let unit = Duration::from_millis(if jdbc { 1 } else { 1000 });
                self.connect_timeout = (number > 0).then(|| unit * number);
            }
            "sslmode" => tls.mode = Some(parse_mode(&value)?),
            "ssl" | "usessl" => {
                tls.switch = Some(match value.to_ascii_lowercase().as_str() {
                    "" | "true" => TlsMode::VerifyFull,
                    "false" => TlsMode::Disable,
                    _ => return Err(Self::invalid("ssl must be true or false")),
                });
            }
            "sslrootcert" | "sslca" | "serversslcert" => tls.root = non_empty(value),
            "sslcert" => tls.certificate = non_empty(value),
            "sslkey" => tls.key = non_empty(value),
            _ => self.parameters.push((name, value)),
        }
        Ok(())
    }

    /// Applies a parameter that holds one value for all hosts, or a list with one for each.
    fn set_each(&mut self, list: &str, set: fn(&mut Host, &str) -> XaResult<()>) -> XaResult<()> {
        let values: Vec<_> = list.split(',').collect();
        if let [host] = self.hosts.as_slice() {
            self.hosts = vec![host.clone(); values.len()];
        }
        if values.len() != 1 && values.len() != self.hosts.len() {
            return Err(Self::invalid("its lists of hosts and ports differ in length"));
        }
        let mut pairs = self.hosts.iter_mut().zip(values.into_iter().cycle());
        pairs.try_for_each(|(host, value)| set(host, value))
    }

    /// One URL for each host, with that host's entry of the parameter `hostaddr`.
    pub(crate) fn for_each_host(&self) -> XaResult<Vec<Self>> {
        let one = |(index, host): (usize, &Host)| {
            let mut url = Self { hosts: vec![host.clone()], ..self.clone() };
            for (_, value) in url.parameters.iter_mut().filter(|(name, _)| name == "hostaddr") {
                let addresses: Vec<_> = value.split(',').collect();
                if addresses.len() != self.hosts.len() {
                    return Err(Self::invalid("hostaddr must give one address for each host"));
                }
                *value = addresses[index].to_owned();
            }
            Ok(url)
        };
        self.hosts.iter().enumerate().map(one).collect()
    }

    /// The address of a URL that [`Wire::configure`](crate::Wire::configure) is given.
    ///
    /// # Errors
    /// `XAER_INVAL` if there are several.
    pub fn only_host(&self) -> XaResult<&Host> {
        match self.hosts.as_slice() {
            [host] => Ok(host),
            _ => Err(Self::invalid("a driver takes one host at a time")),
        }
    }

    /// Checks that a build with or without TLS can do what the URL asks.
    ///
    /// # Errors
    /// `XAER_INVAL`, naming the feature.
    pub fn check_tls_feature(&self, enabled: bool) -> XaResult<()> {
        if enabled || self.tls.mode < TlsMode::Require {
            return Ok(());
        }
        Err(Self::invalid("it asks for TLS, which needs the adapter's Cargo feature `tls`"))
    }

    /// The error for a URL that cannot be used. `reason` must hold no password.
    pub fn invalid(reason: impl fmt::Display) -> XaError {
        XaError::new(XaCode::INVAL, format!("bad database URL: {reason}"))
    }
}

impl Host {
    /// Whether the name is the path of a Unix socket, or of its folder.
    pub fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }
}

impl TlsParameters {
    fn resolve(self) -> XaResult<Tls> {
        let identity = match (self.certificate, self.key) {
            (Some(certificate), Some(key)) => Some((certificate.into(), key.into())),
            (None, None) => None,
            _ => return Err(Url::invalid("a client certificate and its key go together")),
        };
        // Whoever names a certificate does not mean to go without.
        let least = match (self.root.as_deref(), &identity) {
            (Some("system"), _) => TlsMode::VerifyFull,
            (Some(_), _) => TlsMode::VerifyCa,
            (None, Some(_)) => TlsMode::Require,
            (None, None) => TlsMode::Prefer,
        };
        let mode = match self.mode.or(self.switch) {
            Some(TlsMode::Disable) => TlsMode::Disable,
            asked => asked.unwrap_or_default().max(least),
        };
        let root = self.root.filter(|root| root != "system").map(PathBuf::from);
        if mode == TlsMode::VerifyCa && root.is_none() {
            return Err(Url::invalid("verify-ca needs the authority, in sslrootcert or ssl-ca"));
        }
        Ok(Tls { mode, root, identity })
    }
}

/// Refuses a parameter `password` that has slipped, whole or in part, into what errors show.
fn check_password_parameter(parts: [&str; 3], pairs: &[(&str, &str)]) -> XaResult<()> {
    let is_password = |name: &str| name.eq_ignore_ascii_case("password");
    let values = pairs.iter().filter(|(name, _)| !is_password(name)).map(|(_, value)| *value);
    let holds_password = |part: &str| part.to_ascii_lowercase().contains("password=");
    if parts.into_iter().chain(values).any(holds_password) {
        return Err(Url::invalid("parameters begin with ?, and & separates them"));
    }
    let is_remnant = |(name, value): (&str, &str)| value.is_empty() && name != "ssl";
    if pairs.windows(2).any(|pair| is_password(pair[0].0) && is_remnant(pair[1])) {
        return Err(Url::invalid("percent-encode any & in the password"));
    }
    Ok(())
}

fn schemes_and_port(server: Server) -> ([&'static str; 2], u16) {
    match server {
        Server::Postgres => (["postgres", "postgresql"], 5432),
        Server::MySql => (["mysql", "mariadb"], 3306),
    }
}

fn non_empty(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

fn decode(text: &str) -> XaResult<String> {
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
    decoded.map(String::from).ok_or_else(|| Url::invalid("a part is not UTF-8, or holds a NUL"))
}

fn parse_hosts(list: &str, default_port: u16) -> XaResult<Vec<Host>> {
    let parse = |address: &str| {
        let (name, port) = match address.rsplit_once(':') {
            Some((name, port)) if !address.ends_with(']') => (name, parse_port(port)?),
            _ => (address, default_port),
        };
        let bare = name.strip_prefix('[').and_then(|name| name.strip_suffix(']'));
        if bare.is_none() && name.contains([':', '[', ']']) {
            return Err(Url::invalid("an IPv6 address goes in brackets"));
        }
        Ok(Host { name: decode(bare.unwrap_or(name))?, port })
    };
    list.split(',').map(parse).collect()
}

fn parse_port(text: &str) -> XaResult<u16> {
    text.parse().map_err(|_| Url::invalid("the port must be a number up to 65535"))
}

fn parse_mode(text: &str) -> XaResult<TlsMode> {
    Ok(match text.to_ascii_lowercase().replace('_', "-").as_str() {
        "disable" | "disabled" => TlsMode::Disable,
        "allow" | "prefer" | "preferred" => TlsMode::Prefer,
        "require" | "required" | "trust" => TlsMode::Require,
        "verify-ca" => TlsMode::VerifyCa,
        "verify-full" | "verify-identity" => TlsMode::VerifyFull,
        _ => {
            return Err(Url::invalid(
                "the TLS mode must be disable, prefer, require, verify-ca or verify-full",
            ));
        }
    })
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.name.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{open}{}{close}:{}", self.name.escape_debug(), self.port)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", schemes_and_port(self.server).0[0])?;
        if let Some(user) = &self.user {
            write!(f, "{}@", user.escape_debug())?;
        }
        for (index, host) in self.hosts.iter().enumerate() {
            write!(f, "{}{host}", if index == 0 { "" } else { "," })?;
        }
        write!(f, "/{}", self.database.as_deref().unwrap_or_default().escape_debug())
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn postgres(rest: &str) -> XaResult<Url> {
        Url::parse(Server::Postgres, &format!("postgres://{rest}"))
    }

    #[test]
    fn every_part_is_decoded_and_all_but_the_password_shown() {
        let url = postgres("a%20b:p@ss#%2F@[::1],two:7/d%3Fb?connect_timeout=3&x=%26").unwrap();
        assert_eq!(format!("{url:?}"), "postgres://a b@[::1]:5432,two:7/d?b");
        assert_eq!(url.password.as_deref(), Some("p@ss#/"));
        assert_eq!(url.connect_timeout, Some(Duration::from_secs(3)));
        assert_eq!(url.parameters, [("x".to_owned(), "&".to_owned())]);
    }

    #[test]
    fn parameters_may_list_hosts_ports_and_addresses() {
        let url = postgres("/db?host=a,b&port=1,2&hostaddr=10.0.0.1,10.0.0.2").unwrap();
        assert_eq!(url.to_string(), "postgres://a:1,b:2/db");
        let second = url.for_each_host().unwrap().pop().unwrap();
        assert_eq!(second.to_string(), "postgres://b:2/db");
        assert_eq!(second.parameters, [("hostaddr".to_owned(), "10.0.0.2".to_owned())]);
    }

    #[test]
    fn a_password_that_spills_into_other_parts_is_refused_and_not_shown() {
        for password in ["se/cret", "se?cret", "12/cret", "12?cret", "%ffcret", "%00cret"] {
            let error = postgres(&format!("app:{password}@host/db")).unwrap_err();
            assert_eq!(error.code(), XaCode::INVAL);
            assert!(!format!("{error:?}").contains("cret"), "{error}");
        }
    }

    #[test]
    fn a_password_parameter_that_is_badly_separated_is_refused_and_not_shown() {
        for rest in [
            "host/db?user=app&password=se&cret",
            "host/db&password=secret",
            "host/db;Password=secret",
            "host/db?user=app;password=secret",
            "host/db?user=app?password=secret",
            "host&password=secret/db",
        ] {
            let error = postgres(rest).expect_err(rest);
            assert!(!format!("{error:?}").contains("cret"), "{error}");
        }
        let url = postgres("host/db?password=password=a&ssl").unwrap();
        assert_eq!(url.password.as_deref(), Some("password=a"));
    }

    #[test]
    fn naming_a_certificate_raises_the_tls_mode() {
        for (query, mode) in [
            ("", TlsMode::Prefer),
            ("ssl=true", TlsMode::VerifyFull),
            ("sslMode=REQUIRED", TlsMode::Require),
            ("sslrootcert=ca.pem", TlsMode::VerifyCa),
            ("sslrootcert=system", TlsMode::VerifyFull),
            ("sslmode=require&ssl-ca=ca.pem", TlsMode::VerifyCa),
            ("sslcert=a&sslkey=b", TlsMode::Require),
            ("sslmode=disable&sslrootcert=ca.pem", TlsMode::Disable),
        ] {
            assert_eq!(postgres(&format!("host/db?{query}")).unwrap().tls.mode, mode, "{query}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_with_its_cause() {
        for (rest, cause) in [
            ("/db", "no host"),
            ("host:65536/db", "port"),
            ("a,b/db?port=1,2,3", "differ in length"),
            ("a/db?target_session_attrs=writable", "read-write"),
            ("::1/db", "brackets"),
            ("host/db?sslmode=verify-ca", "sslrootcert"),
            ("host/db?sslcert=a", "go together"),
            ("%2Frun/db?sslmode=require", "Unix socket"),
        ] {
            assert!(postgres(rest).unwrap_err().to_string().contains(cause), "{rest}");
        }
        let error = Url::parse(Server::MySql, "mysql://host").unwrap_err();
        assert!(error.to_string().contains("no database"));
        let error = postgres("host?sslmode=require").unwrap().check_tls_feature(false).unwrap_err();
        assert!(error.to_string().contains("feature `tls`"));
    }
}
