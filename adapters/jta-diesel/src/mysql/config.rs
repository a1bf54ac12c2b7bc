//! The settings of `mysql_async`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use jta_sql::{Attempt, Failure, Tls, TlsMode, Url};
use jta_xa::XaResult;
use mysql_async::{Conn, DriverError, Error, IoError, Opts, OptsBuilder, SslOpts};

/// How many prepared statements a session keeps.
const CACHED_STATEMENTS: usize = 100;
/// The driver's default is not to probe an idle connection at all.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// The driver's other parameters are for its own pool, or are the adapter's to set.
const PARAMETERS: &[&str] = &[
    "compression",
    "enable_cleartext_plugin",
    "max_allowed_packet",
    "tcp_keepalive",
    "tcp_nodelay",
];

/// The driver's settings for one host.
pub(crate) struct Config {
    opts: Opts,
    tls: Option<Tls>,
    /// The server offered no TLS last time. It counts each handshake that is broken off to find that
    /// out, and blocks a host that has too many.
    went_plain: AtomicBool,
}

impl Config {
    pub(super) fn new(url: &Url) -> XaResult<Self> {
        url.check_tls_feature(cfg!(feature = "tls"))?;
        let mut text = "mysql://localhost/?".to_owned();
        for (name, value) in &url.parameters {
            if !PARAMETERS.contains(&name.as_str()) {
                return Err(Url::invalid(format!("unknown parameter {name:?}")));
            }
            text += &format!("{name}={value}&");
            if !value.bytes().all(|byte| byte.is_ascii_alphanumeric())
                || Opts::from_url(&text).is_err()
            {
                return Err(Url::invalid(format!("bad value of {name:?}")));
            }
        }
        let opts = Opts::from_url(&text).map_err(Url::invalid)?;
        let (host, keepalive) = (url.only_host()?, opts.tcp_keepalive().unwrap_or(KEEPALIVE));
        let builder = match host.is_socket() {
            true => OptsBuilder::from_opts(opts).socket(Some(&host.name)),
            false => OptsBuilder::from_opts(opts).ip_or_hostname(&host.name).tcp_port(host.port),
        };
        let builder = builder
            .user(url.user.as_ref())
            .pass(url.password.as_ref())
            .db_name(url.database.as_ref())
            // The driver would otherwise leave the address for whatever socket the server names.
            .prefer_socket(false)
            .client_found_rows(url.counts_matched_rows)
            .stmt_cache_size(CACHED_STATEMENTS)
            .tcp_keepalive(Some(keepalive));
        let encrypts =
            cfg!(feature = "tls") && url.tls.mode != TlsMode::Disable && !host.is_socket();
        let tls = encrypts.then(|| url.tls.clone());
        Ok(Self { opts: builder.into(), tls, went_plain: AtomicBool::new(false) })
    }

    /// Connects, and once more without TLS if that is allowed and needed.
    pub(super) async fn connect(&self, attempt: &Attempt) -> Result<Conn, Failure> {
        let mut builder = OptsBuilder::from_opts(self.opts.clone());
        if let Some(address) = attempt.address {
            builder = builder.resolved_ips(Some([address]));
        }
        if let Some(password) = &attempt.password {
            builder = builder.pass(Some(password));
        }
        if let Some(tls) = self.tls.as_ref().filter(|_| !self.went_plain.load(Relaxed)) {
            match Conn::new(builder.clone().ssl_opts(ssl_opts(tls))).await {
                Err(Error::Driver(DriverError::NoClientSslFlagFromServer))
                    if tls.mode == TlsMode::Prefer => {}
                connected => return connected.map_err(|error| connect_failure(&error)),
            }
        }
        let connected = Conn::new(builder).await;
        self.went_plain.store(connected.is_ok(), Relaxed);
        connected.map_err(|error| connect_failure(&error))
    }
}

/// Made anew for each connection, so that certificates can be replaced while the program runs.
fn ssl_opts(tls: &Tls) -> SslOpts {
    let roots: Vec<_> = tls.root.iter().cloned().map(Into::into).collect();
    let opts = SslOpts::default()
        .with_disable_built_in_roots(!roots.is_empty())
        .with_root_certs(roots)
        .with_danger_accept_invalid_certs(tls.mode < TlsMode::VerifyCa)
        .with_danger_skip_domain_validation(tls.mode < TlsMode::VerifyFull);
    #[cfg(feature = "tls")]
    let opts = {
        // The driver panics if the program links two providers and has chosen neither.
        #[allow(deprecated, reason = "ring is the provider that the other adapters use")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let identity = tls.identity.clone();
        opts.with_client_identity(identity.map(|(certificate, key)| {
            mysql_async::ClientIdentity::new(certificate.into(), key.into())
        }))
    };
    opts
}

/// What `error` says of the session, unless it is the driver's complaint about a value.
pub(super) fn failure(error: &Error) -> Option<Failure> {
    match error {
        Error::Server(error) => Some(Failure::mysql(&error.state, error.code, &error.message)),
        // These come before anything is sent.
        Error::Driver(DriverError::MixedParams | DriverError::StmtParamsMismatch { .. }) => None,
        // The driver closes its connection after any other error of its own.
        _ => Some(Failure::lost(error)),
    }
}

fn connect_failure(error: &Error) -> Failure {
    use std::io::ErrorKind::{InvalidData, NotFound};
    let passing = match error {
        // A refused certificate is invalid data; the file of an authority may be missing.
        Error::Io(IoError::Io(cause)) => !matches!(cause.kind(), InvalidData | NotFound),
        Error::Server(_) | Error::Driver(DriverError::ConnectionClosed) => true,
        _ => false,
    };
    failure(error).filter(|_| passing).unwrap_or_else(|| Failure::Unfit(Failure::describe(error)))
}
