//! Passes the instances' reports of their lock waits to each other.
//!
//! The table for that is no part of the log: it is created at the first long wait, and nothing in it
//! outlasts a few seconds. The calls have a thread and a connection of their own while they go on,
//! so that no decision waits for one.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use jta_log::{Incarnation, LogError, LogErrorKind};
use tokio_postgres::error::SqlState;

use crate::database::Database;
use crate::tables::{EXISTS, bytes, number};
use crate::worker::{lost_thread, spawn};

/// The thread ends after this long with no call.
const IDLE_LIMIT: Duration = Duration::from_secs(30);

const CREATE: &str = "CREATE UNLOGGED TABLE jta_log_waits \
    (incarnation bigint PRIMARY KEY, written timestamptz NOT NULL, report bytea NOT NULL)";

type Reports = Result<Vec<Vec<u8>>, LogError>;
type Call = (Incarnation, String, Sender<Reports>);

pub(crate) struct WaitReports {
    /// Never connects.
    database: Database,
    calls: Option<Sender<Call>>,
}

impl WaitReports {
    pub(crate) fn new(database: Database) -> Self {
        Self { database, calls: None }
    }

    /// Sends `report`, and returns where the others' will arrive.
    pub(crate) fn send(
        &mut self,
        own: Incarnation,
        report: &[u8],
    ) -> Result<Receiver<Reports>, LogError> {
        let (reply, reports) = mpsc::channel();
        let call = (own, hex::encode(report), reply);
        let unsent = match &self.calls {
            Some(calls) => calls.send(call).err().map(|error| error.0),
            None => Some(call),
        };
        if let Some(call) = unsent {
            let ((sender, calls), mut database) =
                (mpsc::channel::<Call>(), self.database.another());
            spawn(move || {
                while let Ok((own, report, reply)) = calls.recv_timeout(IDLE_LIMIT) {
                    let _ = reply.send(exchange(&mut database, own, &report));
                }
            })?;
            self.calls.insert(sender).send(call).map_err(|_| lost_thread())?;
        }
        Ok(reports)
    }
}

fn exchange(database: &mut Database, own: Incarnation, report: &str) -> Reports {
    let own = number(own);
    // The reports are read after the commit, so that a client that freezes holds no row.
    let write = format!(
        "INSERT INTO jta_log_waits VALUES ({own}, clock_timestamp(), decode('{report}', 'hex')) \
         ON CONFLICT (incarnation) DO UPDATE SET written = excluded.written, report = excluded.report; \
         DELETE FROM jta_log_waits WHERE incarnation IN (SELECT incarnation FROM jta_log_waits \
         WHERE written < now() - interval '1 minute' FOR UPDATE SKIP LOCKED)"
    );
    let mut written = database.commit(&write);
    if written.as_ref().is_err_and(|failure| failure.is(&[SqlState::UNDEFINED_TABLE])) {
        written = match database.commit(CREATE) {
            Err(failure) if !failure.is(&EXISTS) => Err(failure),
            _ => database.commit(&write),
        };
    }
    match written {
        Err(failure) if failure.is(&[SqlState::INSUFFICIENT_PRIVILEGE]) => {
            let message = format!(
                "the account needs SELECT, INSERT, UPDATE and DELETE on jta_log_waits, which an \
                 administrator can make with `{CREATE}`: {}",
                failure.error
            );
            return Err(LogError::new(LogErrorKind::Io, message));
        }
        written => drop(written?),
    }
    let rows = database.query(&format!(
        "SELECT encode(report, 'hex') FROM jta_log_waits \
         WHERE incarnation <> {own} AND written > now() - interval '3 seconds'"
    ))?;
    rows.iter().map(|row| bytes(row, 0)).collect()
}
