/// What sets one database server apart from the usual one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Settings {
    pub(crate) pairs: Vec<(String, String)>,
    pub(crate) tls: bool,
    pub(crate) client_certificates: bool,
}

impl Settings {
    /// The usual server: durable, able to prepare, and without TLS.
    pub fn new() -> Self {
        Self::default()
    }

    /// [`new`](Self::new), with [`client_certificates`](Self::client_certificates) if the
    /// environment variable `JTA_CLIENT_CERTIFICATES` is set.
    pub fn usual() -> Self {
        let client_certificates = std::env::var_os("JTA_CLIENT_CERTIFICATES").is_some();
        Self { client_certificates, ..Self::new() }
    }

    /// Sets one of the server's own variables, such as `max_prepared_transactions`.
    pub fn set(mut self, name: &str, value: impl ToString) -> Self {
        self.pairs.push((name.to_owned(), value.to_string()));
        self
    }

    /// Turns MariaDB's binary log on, and syncs it at each commit.
    pub fn binary_log(mut self) -> Self {
        let logging = Self::new().set("log_bin", "binlog").set("sync_binlog", 1);
        // Without this the server refuses the stored functions that tests create.
        self.pairs.splice(..0, logging.set("log_bin_trust_function_creators", 1).pairs);
        self
    }

    /// Offers TLS, and adds the superuser `certified`, which must show a client certificate. See
    /// [`Database::application_url`](crate::Database::application_url).
    pub fn client_certificates(mut self) -> Self {
        self.client_certificates = true;
        self
    }

    /// Refuses TCP connections without TLS. See [`Server::certificates`](crate::Server::certificates).
    pub fn require_tls(mut self) -> Self {
        self.tls = true;
        self
    }
}
