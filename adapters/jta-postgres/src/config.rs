use std::error::Error as _;
use std::io;

use jta_sql::{Attempt, Failure, Role, TlsMode, Url};
use jta_xa::XaResult;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::Severity;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, SimpleQueryMessage, Socket};

#[cfg(feature = "tls")]
type Connector = tokio_postgres_rustls::MakeRustlsConnect;
#[cfg(not(feature = "tls"))]
type Connector = tokio_postgres::NoTls;

/// The driver's half of a connection, which must be polled for its client to make progress.
pub(crate) type DriverConnection =
    tokio_postgres::Connection<Socket, <Connector as MakeTlsConnect<Socket>>::Stream>;

/// The driver's default waits two hours before it probes an idle connection.
const KEEPALIVE: &str = "keepalives_idle=60 keepalives_interval=10 keepalives_retries=6 ";

/// The driver's settings for one host.
#[expect(missing_debug_implementations, reason = "it holds the password")]
pub struct Config {
    driver: tokio_postgres::Config,
    #[cfg(feature = "tls")]
    tls: jta_sql::Tls,
}

impl Config {
    pub(crate) fn new(url: &Url) -> XaResult<Self> {
        url.check_tls_feature(cfg!(feature = "tls"))?;
        let mut settings = KEEPALIVE.to_owned();
        for (name, value) in &url.parameters {
            let name = if name == "ApplicationName" { "application_name" } else { name };
            if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
                return Err(Url::invalid("a parameter's name is not a word"));
            }
            settings += &format!("{name}='{}' ", value.replace('\\', r"\\").replace('\'', r"\'"));
        }
        let mut driver: tokio_postgres::Config =
            settings.parse().map_err(|error| Url::invalid(Failure::describe(&error)))?;
        // The adapter knows a pooler by what becomes of this setting, so it is always sent.
        if !url.names_application() {
            driver.application_name("");
        }
        let host = url.only_host()?;
        driver.host(&host.name).port(host.port);
        if let Some(user) = &url.user {
            driver.user(user);
        }
        if let Some(password) = &url.password {
            driver.password(password);
        }
        if let Some(database) = &url.database {
            driver.dbname(database);
        }
        driver.ssl_mode(match url.tls.mode {
            TlsMode::Prefer if !host.is_socket() => SslMode::Prefer,
            TlsMode::Disable | TlsMode::Prefer => SslMode::Disable,
            _ => SslMode::Require,
        });
        Ok(Self {
            driver,
            #[cfg(feature = "tls")]
            tls: url.tls.clone(),
        })
    }

    /// Reads the certificates anew each time, so that they can be replaced while the program runs.
    pub(crate) fn connector(&self) -> Result<Connector, Failure> {
        #[cfg(feature = "tls")]
        return crate::tls::client_config(&self.tls).map(Connector::new).map_err(Failure::Unfit);
        #[cfg(not(feature = "tls"))]
        Ok(tokio_postgres::NoTls)
    }

    /// The driver's settings for `attempt`.
    pub(crate) fn driver(&self, attempt: &Attempt) -> tokio_postgres::Config {
        let mut driver = self.driver.clone();
        if let Some(address) = attempt.address {
            driver.hostaddr(address);
        }
        if let Some(password) = &attempt.password {
            driver.password(password);
        }
        driver
    }

    pub(crate) async fn connect(
        &self,
        attempt: &Attempt,
    ) -> Result<(Client, DriverConnection), Failure> {
        let connected = self.driver(attempt).connect(self.connector()?).await;
        connected.map_err(|error| connect_failure(&error))
    }
}

/// Reads the answer to [`Role::query`].
pub(crate) fn role(
    answer: Result<Vec<SimpleQueryMessage>, tokio_postgres::Error>,
) -> Result<Role, Failure> {
    let messages = answer.map_err(|error| connect_failure(&error))?;
    Role::parse(messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    }))
}

/// The server's error, if that is what `error` is.
pub(crate) fn server_failure(error: &tokio_postgres::Error) -> Option<Failure> {
    let error = error.as_db_error()?;
    let fatal = matches!(error.parsed_severity(), Some(Severity::Fatal | Severity::Panic));
    let parts = [Some(error.message()), error.detail(), error.hint()];
    Some(Failure::postgres(error.code().code(), fatal, parts))
}

pub(crate) fn connect_failure(error: &tokio_postgres::Error) -> Failure {
    // rustls reports a refused certificate as invalid data.
    let network = error.source().is_none_or(|cause| {
        cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() != io::ErrorKind::InvalidData)
    });
    let text = Failure::describe(error);
    server_failure(error).unwrap_or(if network {
        Failure::Lost(text)
    } else {
        Failure::Unfit(text)
    })
}
