//! Errors in the forms that code on SeaORM looks for.

use std::borrow::Cow;
use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

use jta_sql::Failure;
use jta_sqlx::jta_xa::XaError;
use jta_sqlx::sqlx;
use sea_orm::{DbErr, RuntimeErr};
use sqlx::error::{DatabaseError, ErrorKind};

fn cause(error: sqlx::Error) -> RuntimeErr {
    RuntimeErr::SqlxError(Arc::new(error))
}

pub(crate) fn exec_error(error: sqlx::Error) -> DbErr {
    DbErr::Exec(cause(error))
}

pub(crate) fn query_error(error: sqlx::Error) -> DbErr {
    DbErr::Query(cause(error))
}

pub(crate) fn connection_error(error: impl Error + Send + Sync + 'static) -> DbErr {
    DbErr::Conn(cause(sqlx::Error::Io(io::Error::other(error))))
}

/// The error of a begin, commit or rollback. One of the server keeps its SQLSTATE, on which
/// applications retry.
pub(crate) fn control_error(error: XaError) -> DbErr {
    query_error(match error.get_ref().and_then(|cause| cause.downcast_ref()).cloned() {
        Some(Failure::Refused { state, message, .. }) => {
            sqlx::Error::Database(Box::new(Refused { state, message, error }))
        }
        _ => sqlx::Error::Io(io::Error::other(error)),
    })
}

#[derive(Debug)]
struct Refused {
    state: String,
    message: String,
    error: XaError,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl Error for Refused {}

impl DatabaseError for Refused {
    fn message(&self) -> &str {
        &self.message
    }

    fn code(&self) -> Option<Cow<'_, str>> {
        Some(Cow::Borrowed(&self.state))
    }

    /// Only PostgreSQL can defer a constraint to the commit.
    fn kind(&self) -> ErrorKind {
        match self.state.as_str() {
            "23503" => ErrorKind::ForeignKeyViolation,
            "23505" => ErrorKind::UniqueViolation,
            "23P01" => ErrorKind::ExclusionViolation,
            _ => ErrorKind::Other,
        }
    }

    fn as_error(&self) -> &(dyn Error + Send + Sync + 'static) {
        self
    }

    fn as_error_mut(&mut self) -> &mut (dyn Error + Send + Sync + 'static) {
        self
    }

    fn into_error(self: Box<Self>) -> Box<dyn Error + Send + Sync + 'static> {
        self
    }
}
