//! How a PostgreSQL session tells that it is reached through a pooler.
//!
//! Every driver names `application_name` and `client_encoding` in its startup message, and the
//! server shows which settings came in that message. A pooler opens sessions with a message of its
//! own, and passes a client's settings on by `SET`, or not at all if they are empty.

use crate::{Options, Url};

/// Aggregates of `pg_settings`, for [`is_direct`].
pub(crate) const EVIDENCE: &str = "count(*) FILTER (WHERE source = 'client' \
    AND name IN ('application_name', 'client_encoding')) AS from_startup, \
    max(setting) FILTER (WHERE name = 'application_name') AS application";

/// Whether the server itself got our startup message.
pub(crate) fn is_direct(from_startup: &str, application: &str, options: &Options) -> bool {
    // sqlx takes the name from the environment too.
    let ours = options.names_application
        || application.is_empty()
        || std::env::var_os("PGAPPNAME").is_some_and(|name| name == application);
    from_startup == "2" && ours
}

impl Url {
    /// Whether it sets `application_name`. If not, a driver must send an empty one.
    pub fn names_application(&self) -> bool {
        let names = |text: &str| text.contains("application_name") || text == "ApplicationName";
        self.parameters
            .iter()
            .any(|(name, value)| !value.is_empty() && (names(name) || names(value)))
    }
}
