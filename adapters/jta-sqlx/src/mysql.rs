use futures_util::stream::BoxStream;
use jta_sql::{Attempt, Failure, Server, TlsMode, Url};
use jta_xa::XaResult;
use sqlx::error::DatabaseError;
use sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlRow, MySqlSslMode};
use sqlx::{Error, Executor, MySql, Row};

use crate::executor::{Query, executor};
use crate::raw::raw_connection;
use crate::wire::{Driver, SqlxWire, Step};

jta_sql::async_adapter! {
    wire = SqlxWire<MySql>, begin = begin, held = std::sync::Mutex<RawMySqlConnection>;

    /// Opens async XA connections to one MariaDB or MySQL database. Needs the feature `mysql`.
    pub struct AsyncMySqlSource;

    /// An async XA connection to MariaDB or MySQL. Needs the feature `mysql`.
    pub struct AsyncMySqlConnection;

    /// Runs statements on MariaDB or MySQL: `&mut AsyncMySqlClient` is an [`Executor`]. The
    /// [front page](crate#clients) says what it refuses and what cancelling does. Needs the feature
    /// `mysql`.
    pub struct AsyncMySqlClient;
}

executor!(AsyncMySqlClient, MySql);

raw_connection! {
    AsyncMySqlClient, MySql;

    /// sqlx's own [`MySqlConnection`](sqlx::MySqlConnection), lent by an [`AsyncMySqlClient`]. It
    /// dereferences to that, as a connection of sqlx's pool does, and dropping it gives it back. The
    /// [front page](crate#the-raw-connection) says what differs from a client. Needs the feature
    /// `mysql`.
    pub struct RawMySqlConnection;
}

impl Driver for MySql {
    const SERVER: Server = Server::MySql;
    const PARAMETERS: &[&str] = &[
        "charset",
        "collation",
        "enable_cleartext_plugin",
        "statement-cache-capacity",
        "time-zone",
        "timezone",
        "tls-sni-servername",
    ];

    fn configure(options: MySqlConnectOptions, url: &Url) -> XaResult<MySqlConnectOptions> {
        type Setter = fn(MySqlConnectOptions, &str) -> MySqlConnectOptions;
        let host = url.only_host()?;
        let mut options = match host.is_socket() {
            true => options.socket(&host.name),
            false => options.host(&host.name).port(host.port),
        };
        // The connection goes to an address of the host, and TLS still needs its name.
        if !host.is_socket() && url.parameters.iter().all(|(name, _)| name != "tls-sni-servername")
        {
            options = options.tls_sni_servername(&host.name);
        }
        let parts: [(_, Setter); 3] = [
            (&url.user, MySqlConnectOptions::username),
            (&url.password, MySqlConnectOptions::password),
            (&url.database, MySqlConnectOptions::database),
        ];
        for (value, set) in parts {
            if let Some(value) = value {
                options = set(options, value);
            }
        }
        for (_, value) in
            url.parameters.iter().filter(|(name, _)| name == "enable_cleartext_plugin")
        {
            let invalid = |_| Url::invalid("enable_cleartext_plugin must be true or false");
            options = options.enable_cleartext_plugin(value.parse().map_err(invalid)?);
        }
        if let Some(root) = &url.tls.root {
            options = options.ssl_ca(root);
        }
        if let Some((certificate, key)) = &url.tls.identity {
            options = options.ssl_client_cert(certificate).ssl_client_key(key);
        }
        Ok(options.ssl_mode(match url.tls.mode {
            TlsMode::Disable => MySqlSslMode::Disabled,
            TlsMode::Prefer => MySqlSslMode::Preferred,
            TlsMode::Require => MySqlSslMode::Required,
            TlsMode::VerifyCa => MySqlSslMode::VerifyCa,
            TlsMode::VerifyFull => MySqlSslMode::VerifyIdentity,
        }))
    }

    fn for_attempt(mut options: MySqlConnectOptions, attempt: &Attempt) -> MySqlConnectOptions {
        if let Some(address) = attempt.address {
            options = options.host(&address.to_string());
        }
        match &attempt.password {
            Some(password) => options.password(password),
            None => options,
        }
    }

    fn failure(error: &dyn DatabaseError) -> Option<Failure> {
        let error: &MySqlDatabaseError = error.as_error().downcast_ref()?;
        Some(Failure::mysql(error.code().unwrap_or_default(), error.number(), error.message()))
    }

    fn is_stale(error: &dyn DatabaseError) -> bool {
        let error = error.try_downcast_ref::<MySqlDatabaseError>();
        error.is_some_and(|error| matches!(error.number(), 1615 | 1243))
    }

    fn text(row: &MySqlRow, index: usize) -> Result<Option<Vec<u8>>, Error> {
        row.try_get_unchecked(index)
    }

    fn size(row: &MySqlRow) -> usize {
        let value = |index| row.try_get_unchecked::<Option<&[u8]>, _>(index).ok()?;
        (0..row.len()).filter_map(value).map(<[u8]>::len).sum()
    }

    fn fetch(
        connection: &mut sqlx::MySqlConnection,
        query: Query<Self>,
    ) -> BoxStream<'_, Result<Step<Self>, Error>> {
        connection.fetch_many(query)
    }
}
