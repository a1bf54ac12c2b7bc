//! Which kind of server a connection has reached, and which kind its URL asks for.

use jta_xa::XaResult;

use crate::{Failure, Server, Url};

/// What a server is for a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It takes writes.
    Primary,
    /// It is a PostgreSQL primary whose transactions are read-only by default.
    ReadOnlyPrimary,
    /// It is a standby or replica.
    Replica,
}

impl Role {
    /// A query whose one value [`parse`](Self::parse) reads.
    pub fn query(server: Server) -> &'static str {
        match server {
            Server::Postgres => {
                "SELECT CASE WHEN pg_catalog.pg_is_in_recovery() THEN 'replica' \
                 WHEN pg_catalog.current_setting('transaction_read_only') = 'on' THEN 'read-only' \
                 ELSE 'primary' END"
            }
            Server::MySql => {
                "SELECT IF(CONCAT(@@global.read_only) IN ('0', 'OFF'), 'primary', 'replica') LIMIT 1"
            }
        }
    }

    /// Reads the answer to [`query`](Self::query).
    ///
    /// # Errors
    /// If it is no such answer.
    pub fn parse(value: Option<impl AsRef<[u8]>>) -> Result<Self, Failure> {
        match value.as_ref().map(AsRef::as_ref) {
            Some(b"primary") => Ok(Self::Primary),
            Some(b"read-only") => Ok(Self::ReadOnlyPrimary),
            Some(b"replica") => Ok(Self::Replica),
            _ => Err(crate::dialect::malformed()),
        }
    }

    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Primary => "is a primary that takes writes",
            Self::ReadOnlyPrimary => "does not allow writes",
            Self::Replica => "is a replica or read-only, and does not allow writes",
        }
    }
}

/// The parameter `target_session_attrs`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferPrimary,
    PreferStandby,
}

/// How well a server suits a [`Target`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Match {
    Yes,
    /// It is taken if no other host suits better.
    Fallback,
    No,
}

impl Target {
    /// Reads libpq's values, and those of pgjdbc's `targetServerType`.
    pub(crate) fn parse(text: &str) -> XaResult<Self> {
        Ok(match text.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "any" => Self::Any,
            "readwrite" => Self::ReadWrite,
            "readonly" => Self::ReadOnly,
            "primary" | "master" => Self::Primary,
            "standby" | "secondary" | "slave" => Self::Standby,
            "preferprimary" => Self::PreferPrimary,
            "preferstandby" | "prefersecondary" | "preferslave" => Self::PreferStandby,
            _ => {
                return Err(Url::invalid(
                    "target_session_attrs must be any, read-write, read-only, primary, standby, \
                     prefer-primary or prefer-standby",
                ));
            }
        })
    }

    pub(crate) fn matches(self, role: Role) -> Match {
        let (suits, otherwise) = match self {
            Self::Any => (true, Match::No),
            Self::ReadWrite => (role == Role::Primary, Match::No),
            Self::ReadOnly => (role != Role::Primary, Match::No),
            Self::Primary => (role != Role::Replica, Match::No),
            Self::Standby => (role == Role::Replica, Match::No),
            Self::PreferPrimary => (role == Role::Primary, Match::Fallback),
            Self::PreferStandby => (role == Role::Replica, Match::Fallback),
        };
        if suits { Match::Yes } else { otherwise }
    }
}
