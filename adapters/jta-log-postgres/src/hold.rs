//! Making the writers of all instances wait, while a snapshot opens.
//!
//! The hold is a lock on the two tables that decisions go through, so it also stops instances that
//! know nothing of holds. It belongs to one transaction, which suits a pooler, and the server ends
//! that once it has been idle for the hold's limit. A lease is renewed in neither table, and nobody
//! can take over an instance whose write is waiting, because that write has locked its row.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use jta_log::{Contents, LogError, LogErrorKind, LogId};
use tokio_postgres::error::SqlState;

use crate::database::Database;
use crate::reply::{self, IdleTimer, Reply};
use crate::tables::{self, Reader};
use crate::worker::{lost_thread, spawn};

/// How long a hold waits for a vacuum or another instance's hold. It outlasts the default
/// `deadlock_timeout`, after which the server cancels an autovacuum that is in the way.
const QUEUE_LIMIT: Duration = Duration::from_secs(2);

enum Request {
    Hold(Duration, Reply<Result<Contents, LogError>>),
    Release(Reply<Result<(), LogError>>),
}

/// The way to a thread with two connections, which ends when this is dropped. The log's worker
/// cannot do the job, since it may be waiting for the hold.
#[derive(Debug, Clone)]
pub(crate) struct Holder {
    requests: Sender<Request>,
    timer: Arc<IdleTimer>,
}

impl Holder {
    pub(crate) fn start(database: &Database, log: LogId) -> Result<Self, LogError> {
        let (mut locking, mut reading) = (database.another(), database.another());
        let ((requests, incoming), timer) = (mpsc::channel(), Arc::clone(locking.timer()));
        spawn(move || {
            for request in incoming {
                match request {
                    Request::Hold(limit, reply) if reply.start() => {
                        reply.send(hold(&mut locking, &mut reading, log, limit));
                    }
                    Request::Hold(..) => {}
                    Request::Release(reply) => reply.send(release(&mut locking)),
                }
            }
        })?;
        Ok(Self { requests, timer })
    }

    pub(crate) fn hold(&self, limit: Duration) -> Result<Contents, LogError> {
        // If only the wait has failed, the thread may get the lock yet.
        let let_go = |_: &LogError| drop(self.requests.send(Request::Release(reply::pair().0)));
        self.call(|reply| Request::Hold(limit, reply)).inspect_err(let_go)?
    }

    pub(crate) fn release(&self) -> Result<(), LogError> {
        self.call(Request::Release)?
    }

    fn call<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, LogError> {
        let (reply, pending) = reply::pair();
        self.requests.send(request(reply)).map_err(|_| lost_thread())?;
        pending.wait(&self.timer).map_err(|no_reply| no_reply.error)
    }
}

/// The rows come over another connection. The server does not count one as idle while it waits
/// for a frozen client to read them.
fn hold(
    locking: &mut Database,
    reading: &mut Database,
    log: LogId,
    limit: Duration,
) -> Result<Contents, LogError> {
    reading.connect()?;
    // A writer gives a lock up after three eighths of the timeout.
    let timeout = locking.timer().timeout;
    let limit = limit.min(timeout / 5).as_millis().max(4);
    // The first lock lets writes through. So no writer waits for a vacuum, and those that waited
    // for the last hold have their turn before this one.
    let rows = locking.query(&format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED; \
         SET LOCAL idle_in_transaction_session_timeout = {limit}; SET LOCAL lock_timeout = {}; \
         LOCK TABLE jta_log_record, jta_log_site IN SHARE UPDATE EXCLUSIVE MODE; \
         SET LOCAL lock_timeout = {}; LOCK TABLE jta_log_record, jta_log_site IN SHARE MODE; \
         SELECT FROM jta_log WHERE id = decode('{log}', 'hex') AND format = {}",
        QUEUE_LIMIT.min(timeout / 4).as_millis(),
        limit / 4,
        tables::FORMAT
    ))?;
    let contents = match rows.is_empty() {
        true => Err(LogError::new(LogErrorKind::Foreign, "the database now holds another log")),
        false => tables::read(reading, log, Reader::Holder),
    };
    contents.inspect_err(|_| drop(release(locking)))
}

/// `SAVEPOINT` fails outside a transaction, and so on a connection that has been made anew.
fn release(locking: &mut Database) -> Result<(), LogError> {
    locking.query("SAVEPOINT held; ROLLBACK").map(drop).map_err(|failure| {
        if !failure.is(&[SqlState::NO_ACTIVE_SQL_TRANSACTION]) {
            return failure.error;
        }
        let message =
            "the server has ended it; if that is usual, raise `snapshot_hold` or the lease";
        LogError::new(LogErrorKind::Io, message)
    })
}
