use futures_util::stream::BoxStream;
use jta_sql::{Attempt, Failure, Server, TlsMode, Url};
use jta_xa::XaResult;
use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgRow, PgSeverity, PgSslMode};
use sqlx::{Error, Executor, Postgres, Row};

use crate::executor::{Query, executor};
use crate::raw::raw_connection;
use crate::wire::{Driver, SqlxWire, Step};

jta_sql::async_adapter! {
    wire = SqlxWire<Postgres>, begin = begin, held = std::sync::Mutex<RawPgConnection>;

    /// Opens async XA connections to one PostgreSQL database. Needs the feature `postgres`.
    pub struct AsyncPgSource;

    /// An async XA connection to PostgreSQL. Needs the feature `postgres`.
    pub struct AsyncPgConnection;

    /// Runs statements on PostgreSQL: `&mut AsyncPgClient` is an [`Executor`]. The
    /// [front page](crate#clients) says what it refuses and what cancelling does. Needs the feature
    /// `postgres`.
    pub struct AsyncPgClient;
}

executor!(AsyncPgClient, Postgres);

raw_connection! {
    AsyncPgClient, Postgres;

    /// sqlx's own [`PgConnection`](sqlx::PgConnection), lent by an [`AsyncPgClient`]. It
    /// dereferences to that, as a connection of sqlx's pool does, and dropping it gives it back. The
    /// [front page](crate#the-raw-connection) says what differs from a client. Needs the feature
    /// `postgres`.
    pub struct RawPgConnection;
}

impl Driver for Postgres {
    const SERVER: Server = Server::Postgres;
    const PARAMETERS: &[&str] =
        &["application_name", "hostaddr", "options", "statement-cache-capacity"];

    fn configure(mut options: PgConnectOptions, url: &Url) -> XaResult<PgConnectOptions> {
        // PgBouncer refuses this parameter, and from version 12 on the server's default is as exact.
        options = options.extra_float_digits(None);
        // The adapter knows a pooler by what becomes of this setting, so it is always sent.
        if options.get_application_name().is_none() && !url.names_application() {
            options = options.application_name("");
        }
        if let Some(password) = &url.password {
            options = options.password(password);
        }
        if let Some(root) = &url.tls.root {
            options = options.ssl_root_cert(root);
        }
        if let Some((certificate, key)) = &url.tls.identity {
            options = options.ssl_client_cert(certificate).ssl_client_key(key);
        }
        let mode = match url.tls.mode {
            TlsMode::Disable => PgSslMode::Disable,
            // The default of sqlx, which PGSSLMODE may have raised.
            TlsMode::Prefer => return Ok(options),
            TlsMode::Require => PgSslMode::Require,
            TlsMode::VerifyCa => PgSslMode::VerifyCa,
            TlsMode::VerifyFull => PgSslMode::VerifyFull,
        };
        Ok(options.ssl_mode(mode))
    }

    fn for_attempt(mut options: PgConnectOptions, attempt: &Attempt) -> PgConnectOptions {
        if let Some(address) = attempt.address {
            options = options.hostaddr(address);
        }
        match &attempt.password {
            Some(password) => options.password(password),
            None => options,
        }
    }

    fn failure(error: &dyn DatabaseError) -> Option<Failure> {
        let error: &PgDatabaseError = error.as_error().downcast_ref()?;
        let fatal = matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic);
        let parts = [Some(error.message()), error.detail(), error.hint()];
        Some(Failure::postgres(error.code(), fatal, parts))
    }

    fn is_stale(error: &dyn DatabaseError) -> bool {
        let error = error.try_downcast_ref::<PgDatabaseError>();
        error.filter(|error| error.r#where().is_none()).is_some_and(|error| {
            error.code() == "26000"
                || error.routine() == Some("RevalidateCachedQuery")
                || error.message().starts_with("cache lookup failed for type")
        })
    }

    fn text(row: &PgRow, index: usize) -> Result<Option<Vec<u8>>, Error> {
        Ok(row.try_get_raw(index)?.as_bytes().ok().map(<[u8]>::to_vec))
    }

    fn size(row: &PgRow) -> usize {
        let value = |index| row.try_get_raw(index).ok()?.as_bytes().ok();
        (0..row.len()).filter_map(value).map(<[u8]>::len).sum()
    }

    fn fetch(
        connection: &mut sqlx::PgConnection,
        query: Query<Self>,
    ) -> BoxStream<'_, Result<Step<Self>, Error>> {
        connection.fetch_many(query)
    }
}
