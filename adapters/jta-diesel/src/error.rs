//! The adapter's errors and the servers', as diesel's.

use diesel::ConnectionError;
use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error, SqlState};
use jta_sql::Failure;
use jta_xa::{XaCode, XaError};

use crate::driver::Dialect;

/// What diesel shows of an error.
#[derive(Default)]
pub(crate) struct Information {
    pub(crate) message: String,
    pub(crate) state: Option<SqlState>,
    pub(crate) details: Option<String>,
    pub(crate) hint: Option<String>,
    pub(crate) table: Option<String>,
    pub(crate) column: Option<String>,
    pub(crate) constraint: Option<String>,
    pub(crate) position: Option<i32>,
}

impl DatabaseErrorInformation for Information {
    fn message(&self) -> &str {
        &self.message
    }

    fn details(&self) -> Option<&str> {
        self.details.as_deref()
    }

    fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }

    fn table_name(&self) -> Option<&str> {
        self.table.as_deref()
    }

    fn column_name(&self) -> Option<&str> {
        self.column.as_deref()
    }

    fn constraint_name(&self) -> Option<&str> {
        self.constraint.as_deref()
    }

    fn statement_position(&self) -> Option<i32> {
        self.position
    }

    fn sqlstate(&self) -> Option<SqlState> {
        self.state
    }
}

/// An error of the server or the network.
pub(crate) fn failed<DB: Dialect>(failure: &Failure) -> Error {
    let (kind, message, state) = match failure {
        Failure::Refused { state, number, message } => {
            (DB::error_kind(state, *number), message.clone(), state.parse().ok())
        }
        Failure::Lost(message) => (DatabaseErrorKind::ClosedConnection, message.clone(), None),
        other => (DatabaseErrorKind::UnableToSendCommand, other.to_string(), None),
    };
    Error::DatabaseError(kind, Box::new(Information { message, state, ..Information::default() }))
}

/// A statement that the adapter has refused or stopped. It is never a `SerializationFailure`: a loop
/// that retries those would spin in a global transaction that can only roll back.
pub(crate) fn refused(error: impl Into<XaError>) -> Error {
    let error = error.into();
    let kind = match error.code() {
        XaCode::RM_FAIL | XaCode::RB_COMM_FAIL => DatabaseErrorKind::ClosedConnection,
        _ => DatabaseErrorKind::UnableToSendCommand,
    };
    Error::DatabaseError(kind, Box::new(error.to_string()))
}

/// A commit that has failed. Code that looks for the violation of a deferred constraint finds it.
pub(crate) fn not_committed<DB: Dialect>(error: XaError) -> Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(failure @ Failure::Refused { .. }) => failed::<DB>(failure),
        _ => refused(error),
    }
}

/// The answer to `establish`. A connection of its own would commit each statement by itself, in the
/// middle of a global transaction too.
pub(crate) fn not_established() -> ConnectionError {
    let text = "a client of jta-diesel is not established: borrow it from a pool of jta-pool, or \
        take it from its source's connection";
    ConnectionError::BadConnection(text.to_owned())
}
