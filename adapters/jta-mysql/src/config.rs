use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jta_sql::{Attempt, Failure, TlsMode, Url};
use jta_xa::XaResult;
use mysql::consts::CapabilityFlags;
use mysql::{DriverError, Error, Opts, OptsBuilder, PoolConstraints, PoolOpts, SslOpts, UrlError};

/// How many prepared statements a session keeps, unless the URL says otherwise.
const CACHED_STATEMENTS: usize = 100;

/// The driver's settings for one host.
#[derive(Clone)]
#[expect(missing_debug_implementations, reason = "it holds the password")]
pub struct Config {
    opts: Opts,
    /// TLS is only preferred.
    may_go_plain: bool,
    /// The server offered no TLS last time. The driver can only find out by a handshake that it
    /// breaks off, and the server logs each of those.
    went_plain: Arc<AtomicBool>,
}

impl Config {
    pub(crate) fn new(url: &Url) -> XaResult<Self> {
        url.check_tls_feature(cfg!(feature = "tls"))?;
        let host = url.only_host()?;
        let parameters = url.parameters.iter().cloned().collect();
        let defaults = OptsBuilder::new().stmt_cache_size(CACHED_STATEMENTS);
        // The driver's default is not to probe an idle connection at all.
        let defaults = defaults.tcp_keepalive_time_ms(Some(60_000));
        #[cfg(any(target_os = "linux", target_os = "macos"))]
        let defaults =
            defaults.tcp_keepalive_probe_interval_secs(Some(10)).tcp_keepalive_probe_count(Some(6));
        let builder = defaults.from_hash_map(&parameters).map_err(|error| match error {
            UrlError::UnknownParameter(name) => Url::invalid(format!("unknown parameter {name:?}")),
            UrlError::InvalidValue(name, _) => Url::invalid(format!("bad value of {name:?}")),
            _ => Url::invalid("the driver refuses its parameters"),
        })?;
        if Opts::from(builder.clone()).get_ssl_opts().is_some() {
            return Err(Url::invalid("set TLS with ssl-mode, ssl-ca, ssl-cert and ssl-key"));
        }
        let builder = match host.is_socket() {
            true => builder.socket(Some(&host.name)),
            false => builder.ip_or_hostname(Some(&host.name)).tcp_port(host.port),
        };
        let builder = match url.counts_matched_rows {
            true => builder.additional_capabilities(CapabilityFlags::CLIENT_FOUND_ROWS),
            false => builder,
        };
        let alone = PoolOpts::new()
            .with_constraints(PoolConstraints::new_const::<1, 1>())
            .with_reset_connection(false)
            .with_check_health(false);
        let builder = builder
            .user(url.user.as_ref())
            .pass(url.password.as_ref())
            .db_name(url.database.as_ref())
            // The driver would otherwise leave the address for whatever socket the server names.
            .prefer_socket(false)
            .ssl_opts(ssl_opts(url))
            .pool_opts(alone);
        let may_go_plain = url.tls.mode == TlsMode::Prefer;
        Ok(Self { opts: builder.into(), may_go_plain, went_plain: Arc::default() })
    }

    /// Calls `open` with the options for `attempt`. It does so on another thread, because the driver
    /// has no limit for looking a name up, and only one for each packet of the login.
    pub(crate) async fn connect<T: Send + 'static>(
        &self,
        attempt: Attempt,
        open: impl Fn(OptsBuilder) -> mysql::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (config, threads) = (self.clone(), attempt.threads.clone());
        let connect = move || {
            // TLS may need the name, to check the certificate or to find the server behind a proxy.
            let by_address = attempt.address.and_then(|address| {
                let open = |opts: OptsBuilder| open(opts.ip_or_hostname(Some(address.to_string())));
                config.connect_here(&attempt, open).ok()
            });
            by_address.map_or_else(|| config.connect_here(&attempt, open), Ok)
        };
        threads.run("the driver", connect).await?
    }

    /// Calls `open`, and once more without TLS if that is allowed and needed.
    fn connect_here<T>(
        &self,
        attempt: &Attempt,
        open: impl Fn(OptsBuilder) -> mysql::Result<T>,
    ) -> Result<T, Failure> {
        let limit = attempt.deadline.remaining();
        let builder = || {
            let builder = OptsBuilder::from_opts(self.opts.clone())
                .tcp_connect_timeout(Some(limit))
                .read_timeout(Some(limit))
                .write_timeout(Some(limit));
            match &attempt.password {
                Some(password) => builder.pass(Some(password)),
                None => builder,
            }
        };
        if self.went_plain.load(Ordering::Relaxed) {
            return open(builder().ssl_opts(None)).map_err(|error| {
                self.went_plain.store(false, Ordering::Relaxed);
                connect_failure(&error, limit)
            });
        }
        #[cfg(feature = "tls")]
        if self.opts.get_ssl_opts().is_some() {
            // The driver panics if the program links two providers and has chosen neither.
            #[allow(deprecated, reason = "ring is the provider that the driver is built with")]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        match open(builder()) {
            Err(Error::DriverError(DriverError::TlsNotSupported)) if self.may_go_plain => {
                self.went_plain.store(true, Ordering::Relaxed);
                self.connect_here(attempt, open)
            }
            opened => opened.map_err(|error| connect_failure(&error, limit)),
        }
    }
}

fn ssl_opts(url: &Url) -> Option<SslOpts> {
    let tls = &url.tls;
    let opts = SslOpts::default()
        .with_root_cert_path(tls.root.clone())
        .with_danger_accept_invalid_certs(tls.mode < TlsMode::VerifyCa)
        .with_danger_skip_domain_validation(tls.mode < TlsMode::VerifyFull);
    #[cfg(feature = "tls")]
    let opts = opts.with_client_identity(
        tls.identity.clone().map(|(certificate, key)| mysql::ClientIdentity::new(certificate, key)),
    );
    (cfg!(feature = "tls") && tls.mode != TlsMode::Disable).then_some(opts)
}

fn io_error(error: &Error) -> Option<&io::Error> {
    match error {
        Error::IoError(error) => Some(error),
        Error::CodecError(error) => std::error::Error::source(error)?.downcast_ref(),
        _ => None,
    }
}

/// What `error` says of the session, unless it is the driver's complaint about a value.
pub fn failure(error: &Error) -> Option<Failure> {
    match error {
        Error::MySqlError(error) => Some(Failure::mysql(&error.state, error.code, &error.message)),
        Error::DriverError(
            DriverError::MismatchedStmtParams(..)
            | DriverError::Params(_)
            | DriverError::MixedParams
            | DriverError::BulkExecute(_),
        )
        | Error::FromValueError(_)
        | Error::FromRowError(_) => None,
        _ => Some(Failure::Lost(io_error(error).map_or(error.to_string(), ToString::to_string))),
    }
}

/// The failure of a call that had `limit` as its deadline.
pub(crate) fn timed_failure(error: &Error, limit: Duration) -> Failure {
    match io_error(error).map(io::Error::kind) {
        Some(io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => Failure::silence(limit),
        _ => failure(error).unwrap_or_else(|| Failure::Lost(error.to_string())),
    }
}

fn connect_failure(error: &Error, limit: Duration) -> Failure {
    use io::ErrorKind::{InvalidData, NotFound};
    let unfit = match error {
        Error::DriverError(DriverError::ConnectTimeout | DriverError::CouldNotConnect(_)) => false,
        Error::MySqlError(_) => false,
        // A refused certificate is invalid data; the file of an authority may be missing.
        Error::IoError(_) | Error::CodecError(_) => {
            io_error(error).is_some_and(|error| matches!(error.kind(), InvalidData | NotFound))
        }
        _ => true,
    };
    match timed_failure(error, limit) {
        Failure::Lost(text) if unfit => Failure::Unfit(text),
        failure => failure,
    }
}
