//! An instance's hold on the log: its incarnation, and the statements that it may still make.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_log::{Contents, Incarnation, LogError, LogErrorKind, LogId, Record, WriteError};

use crate::batch::{Batch, Change};
use crate::database::{Database, Effect};
use crate::reply::IdleTimer;
use crate::subordinates::{self, Swap};
use crate::tables::{self, Reader, field, first, number};

/// An instance that still claims after an eighth of its lease is *established*. It shows that to
/// the others by raising its epoch to this, which no count of statements reaches.
const ESTABLISHED_EPOCH: i64 = 1 << 62;

/// How many incarnations `jta_log_claim` keeps, beside those that have a record.
const KEPT_INCARNATIONS: usize = 4096;

#[derive(Debug)]
enum LeaseState {
    Held,
    /// Another instance has taken the incarnation over.
    Fenced,
    /// The database has gone back in time. No later write can make up for that.
    WritesLost(LogError),
}

pub(crate) struct Lease {
    database: Database,
    log: LogId,
    length: Duration,
    opened: Instant,
    incarnation: Incarnation,
    state: LeaseState,
    /// What this instance owns. It can lose those only together with its own incarnation.
    claimed: HashSet<Incarnation>,
    /// The epoch of the last statement that was sent, and of the last that is known to be durable.
    sent: i64,
    acknowledged: i64,
}

impl Lease {
    pub(crate) fn take(database: Database, log: LogId, length: Duration) -> Result<Self, LogError> {
        let mut lease = Self {
            database,
            log,
            length,
            opened: Instant::now(),
            incarnation: Incarnation::from_number(0),
            state: LeaseState::Fenced,
            claimed: HashSet::new(),
            sent: 0,
            acknowledged: 0,
        };
        lease.reacquire()?;
        Ok(lease)
    }

    pub(crate) fn log(&self) -> LogId {
        self.log
    }

    pub(crate) fn length(&self) -> Duration {
        self.length
    }

    pub(crate) fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    pub(crate) fn timer(&self) -> &Arc<IdleTimer> {
        self.database.timer()
    }

    pub(crate) fn database(&self) -> &Database {
        &self.database
    }

    pub(crate) fn connect(&mut self) -> Result<(), LogError> {
        Ok(self.database.connect()?)
    }

    pub(crate) fn is_fenced(&self) -> bool {
        matches!(self.state, LeaseState::Fenced)
    }

    pub(crate) fn owns(&self, incarnation: Incarnation) -> bool {
        self.claimed.contains(&incarnation)
    }

    /// Starts a new incarnation, if the last one was taken over.
    pub(crate) fn reacquire(&mut self) -> Result<(), LogError> {
        match &self.state {
            LeaseState::Held => return Ok(()),
            LeaseState::WritesLost(error) => return Err(error.clone()),
            LeaseState::Fenced => {}
        }
        // Should the reply be lost, the row is one more instance that died without a transaction.
        let incarnation = Incarnation::from_number(u64::from_be_bytes(tables::random()?));
        let (me, log, length) = (number(incarnation), self.log, self.interval());
        let inserted = self.database.commit(&format!(
            "WITH started AS (INSERT INTO jta_log_incarnation SELECT {me}, {me} FROM jta_log \
                 WHERE id = decode('{log}', 'hex') AND format = {} RETURNING incarnation) \
             INSERT INTO jta_log_lease SELECT incarnation, 0, clock_timestamp() + {length} \
             FROM started RETURNING epoch",
            tables::FORMAT
        ))?;
        if inserted.is_empty() {
            let other = tables::find(&mut self.database)?;
            let message = format!("the database now holds log {other}, not {log}");
            return Err(LogError::new(LogErrorKind::Foreign, message));
        }
        (self.incarnation, self.state) = (incarnation, LeaseState::Held);
        (self.sent, self.acknowledged) = (0, 0);
        self.claimed = HashSet::from([incarnation]);
        Ok(())
    }

    /// Whether `change` is this instance's to make.
    pub(crate) fn check_write(&self, change: &Change) -> Result<(), LogError> {
        let reached = |incarnation| {
            incarnation == self.incarnation || change.amends && self.owns(incarnation)
        };
        let message = if let Some((serial, _)) = change.sizes().find(|(s, _)| s.log != self.log) {
            format!("transaction {serial} is not of log {}", self.log)
        } else if let Some(incarnation) = change.incarnations().find(|&i| !reached(i)) {
            format!("this instance may not write for incarnation {incarnation} of the log")
        } else {
            return Ok(());
        };
        Err(LogError::new(LogErrorKind::Fenced, message))
    }

    /// Writes a batch and renews the lease.
    pub(crate) fn write(&mut self, batch: &Batch) -> Result<(), WriteError> {
        let (lease, batch) = (self.interval(), batch.arguments());
        self.call(|fence| format!("jta_log_write({fence}, {lease}{batch})"))
    }

    /// Writes a batch and then the swaps, and returns the positions of those that took effect. It
    /// is sent only once: other instances may act on a vote before a second attempt arrives.
    pub(crate) fn swap(
        &mut self,
        batch: &Batch,
        swaps: &[&Swap],
    ) -> Result<Vec<usize>, WriteError> {
        self.sent += 1;
        let (me, acknowledged, sent) = (number(self.incarnation), self.acknowledged, self.sent);
        let passed = format!(
            "EXISTS (SELECT FROM jta_log_lease WHERE incarnation = {me} AND epoch = {sent})"
        );
        let sql = format!(
            "{} SELECT coalesce(jta_log_write({me}, {acknowledged}, {sent}, {}{})::text, 'done'){}",
            subordinates::lock_votes(swaps.iter().copied()),
            self.interval(),
            batch.arguments(),
            subordinates::statements(swaps.iter().copied(), &passed),
        );
        let rows = self.database.commit(&sql).map_err(|failure| match failure.effect {
            Effect::Unknown => WriteError::Unknown(failure.error),
            Effect::Unsent | Effect::Aborted(_) => WriteError::NotWritten(failure.error),
        })?;
        let answer = first(&rows).and_then(|row| field::<String>(row, 0));
        match answer.map_err(WriteError::Unknown)?.parse() {
            Ok(epoch) => self.refused(epoch, None)?,
            Err(_) => self.acknowledged = sent,
        }
        rows[1..].iter().map(|row| field(row, 0).map_err(WriteError::Unknown)).collect()
    }

    /// The records that meet `condition`, from a server that has all of this instance's writes.
    pub(crate) fn find(&mut self, condition: &str) -> Result<Vec<Record>, LogError> {
        let reader = (self.incarnation, self.acknowledged);
        tables::read_where(&mut self.database, self.log, reader, condition)
    }

    /// Writes a last batch, and leaves all to whoever claims next.
    pub(crate) fn release(&mut self, batch: &Batch) -> Result<(), WriteError> {
        let batch = batch.arguments();
        self.call(|fence| format!("jta_log_write({fence}, NULL{batch})"))
    }

    /// Takes over what has ended. The rows are read in a second request, once the locks are gone.
    pub(crate) fn claim(&mut self) -> Result<Contents, LogError> {
        self.take_over()?;
        let reader = Reader::Owner(self.incarnation, self.acknowledged);
        let contents = tables::read(&mut self.database, self.log, reader)?;
        if !contents.claimed.contains(&self.incarnation) {
            // The next statement finds out why.
            return Err(self.taken_over());
        }
        let first_takeover = self.claimed.len() == 1 && contents.claimed.len() > 1;
        self.claimed = contents.claimed.iter().copied().collect();
        if first_takeover && contents.claimed.len() + contents.elsewhere.len() > KEPT_INCARNATIONS {
            // A claim deletes only old incarnations that the instance owned before it. Instances
            // that each exit after one claim would never delete any.
            self.take_over()?;
        }
        Ok(contents)
    }

    /// Takes over the leases that have ended, unless an older instance is better placed to.
    ///
    /// An instance in a crash loop claims at each start, far more often than the others do. It
    /// would win every takeover, and exit before it had finished anything. So for the length of one
    /// lease, a new instance takes nothing over while an established one that started before it is
    /// running. Which instance takes over never affects an outcome.
    fn take_over(&mut self) -> Result<(), LogError> {
        let (age, lease, me) = (self.opened.elapsed(), self.interval(), number(self.incarnation));
        if age >= self.length / 8 {
            self.sent = self.sent.max(ESTABLISHED_EPOCH);
        }
        let is_new = age < self.length;
        let result = self.call(|fence| {
            let claim = format!("jta_log_claim({fence}, {lease})");
            if !is_new {
                return claim;
            }
            format!(
                "CASE WHEN EXISTS ( \
                     SELECT FROM jta_log_lease JOIN jta_log_incarnation USING (incarnation) \
                     WHERE epoch > {ESTABLISHED_EPOCH} AND expires >= clock_timestamp() \
                     AND ordinal < (SELECT ordinal FROM jta_log_incarnation WHERE incarnation = {me}) \
                 ) THEN jta_log_fence({fence}, {lease}) ELSE {claim} END"
            )
        });
        result.map_err(|error| error.error().clone())
    }

    /// Calls one of the fenced functions, and once more if its fate is unknown: that is harmless,
    /// and the higher epoch shuts the first call out unless it has committed already. `expression`
    /// gets the three arguments that each of the functions starts with.
    fn call(&mut self, expression: impl Fn(&str) -> String) -> Result<(), WriteError> {
        let send = |this: &mut Self, timeout| {
            this.sent += 1;
            let fence =
                format!("{}, {}, {}", number(this.incarnation), this.acknowledged, this.sent);
            let sql = format!("SELECT coalesce(({})::text, 'done')", expression(&fence));
            this.database.commit_within(&sql, timeout)
        };
        // The first attempt leaves half of the caller's time for the second.
        let timeout = self.timer().timeout;
        let (rows, in_doubt) = match send(self, timeout / 2) {
            Ok(rows) => (rows, None),
            Err(failure) if failure.effect == Effect::Unknown => {
                let epoch = self.sent;
                (send(self, timeout).map_err(|_| WriteError::Unknown(failure.error))?, Some(epoch))
            }
            Err(failure) => return Err(WriteError::NotWritten(failure.error)),
        };
        let answer = first(&rows).and_then(|row| field::<String>(row, 0));
        match answer.map_err(WriteError::Unknown)?.parse() {
            Ok(epoch) => self.refused(epoch, in_doubt),
            Err(_) => {
                self.acknowledged = self.sent;
                Ok(())
            }
        }
    }

    /// Reads a refusal, which gave the row's `epoch`. The same call may have been made before, with
    /// the epoch `in_doubt`.
    fn refused(&mut self, epoch: i64, in_doubt: Option<i64>) -> Result<(), WriteError> {
        let write_error =
            if in_doubt.is_some() { WriteError::Unknown } else { WriteError::NotWritten };
        if (0..self.acknowledged).contains(&epoch) {
            let error = LogError::new(
                LogErrorKind::Damaged,
                "the log's database has lost writes that it had acknowledged: it was restored from \
                 a backup, or replaced by an asynchronous replica",
            );
            tracing::error!(log = %self.log, "{error}");
            self.state = LeaseState::WritesLost(error.clone());
            return Err(write_error(error));
        }
        let error = self.taken_over();
        tracing::warn!(log = %self.log, "{error}; carrying on under a new incarnation");
        self.state = LeaseState::Fenced;
        // The row's epoch is that of the last statement that committed before the takeover.
        match in_doubt {
            Some(in_doubt) if in_doubt == epoch => Ok(()),
            _ if epoch < 0 => Err(write_error(error)),
            _ => Err(WriteError::NotWritten(error)),
        }
    }

    fn taken_over(&self) -> LogError {
        let incarnation = self.incarnation;
        let message = format!("the lease of incarnation {incarnation} ran out and was taken over");
        LogError::new(LogErrorKind::Fenced, message)
    }

    fn interval(&self) -> String {
        format!("interval '{} milliseconds'", self.length.as_millis())
    }
}
