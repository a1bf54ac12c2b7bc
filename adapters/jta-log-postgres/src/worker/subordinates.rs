//! The worker's part in the records of subordinates.

use jta_log::{LogError, LogErrorKind, Record, WriteError};

use super::{Worker, is_fenced};
use crate::records::Growth;
use crate::reply::Reply;
use crate::subordinates::{Query, Swap};

/// The most swaps in one transaction. Each vote takes a lock, and PostgreSQL has room for 64 of
/// those for each connection.
const MAX_SWAPS: usize = 48;

pub(crate) type SwapCall = (Swap, Reply<Result<bool, WriteError>>);
pub(crate) type FindCall = (Query, Reply<Result<Vec<Record>, LogError>>);

impl Worker {
    pub(super) fn swap(&mut self, mut calls: Vec<SwapCall>) {
        // All instances lock rows in one order, so that two batches cannot deadlock.
        calls.sort_by_key(|(swap, _)| swap.serial());
        while !calls.is_empty() {
            let mut batch: Vec<_> = calls.drain(..calls.len().min(MAX_SWAPS)).collect();
            let ready = self.connect();
            batch.retain(|(_, reply)| reply.start());
            let mut result = ready.and_then(|()| self.send_swaps(&mut batch));
            if matches!(&result, Err(WriteError::NotWritten(error)) if is_fenced(Some(error))) {
                // A takeover refuses this instance's votes, but it may still replace any record.
                result = self.connect().and_then(|()| self.send_swaps(&mut batch));
            }
            self.report(result.as_ref().err().map(WriteError::error));
            for (position, (_, reply)) in batch.iter().enumerate() {
                reply.send(
                    result.as_ref().map(|done| done.contains(&position)).map_err(Clone::clone),
                );
            }
        }
    }

    /// Leaves in `calls` those that were sent, and returns the positions of those that took effect.
    fn send_swaps(&mut self, calls: &mut Vec<SwapCall>) -> Result<Vec<usize>, WriteError> {
        self.send_excess_retirements().map_err(WriteError::NotWritten)?;
        let mut owned = self.shared.owned();
        let (retired, retirements) = (owned.retired.len(), self.retirements(&owned.retired));
        let mut growth = Growth::default();
        calls.retain(|(swap, reply)| {
            let allowed = match swap {
                Swap::Vote { change, .. } => (self.lease.check_write(change))
                    .and_then(|()| owned.check_write(change, &mut growth)),
                Swap::Replace { serial, .. } if serial.log == self.lease.log() => Ok(()),
                Swap::Replace { serial, .. } => {
                    let message =
                        format!("transaction {serial} is not of log {}", self.lease.log());
                    Err(LogError::new(LogErrorKind::Foreign, message))
                }
            };
            allowed.map_err(|error| reply.send(Err(WriteError::NotWritten(error)))).is_ok()
        });
        let mut votes = Vec::new();
        for (position, (swap, _)) in calls.iter().enumerate() {
            if let Swap::Vote { change, .. } = swap {
                let insert = |(serial, size)| (position, serial, owned.insert(serial, size));
                votes.extend(change.sizes().map(insert));
            }
        }
        drop(owned);

        let swaps: Vec<_> = calls.iter().map(|(swap, _)| swap).collect();
        let result = self.lease.swap(&retirements, &swaps);
        let mut owned = self.shared.owned();
        if result.is_ok() {
            owned.retired.drain(..retired);
        }
        for (position, serial, earlier) in votes.into_iter().rev() {
            let maybe_stored = match &result {
                Ok(done) => done.contains(&position),
                Err(failure) => matches!(failure, WriteError::Unknown(_)),
            };
            if !maybe_stored {
                owned.restore(serial, earlier);
            }
        }
        result
    }

    /// A server that has lost its place as the primary still answers reads, with old rows. So an
    /// answer that tells of an absence counts only after a write has succeeded. One write serves
    /// all of `calls`.
    pub(super) fn find(&mut self, calls: Vec<FindCall>) {
        let mut written = None;
        for (query, reply) in calls.into_iter().filter(|(_, reply)| reply.start()) {
            let quick = match query {
                Query::Incarnation(_) => Some(self.read(&query)),
                Query::Superior(..) if written.is_none() => {
                    Some(self.read(&query)).filter(|found| !matches!(found.as_deref(), Ok([])))
                }
                Query::Superior(..) | Query::All => None,
            };
            reply.send(quick.unwrap_or_else(|| {
                written.get_or_insert_with(|| self.renew()).clone()?;
                self.read(&query)
            }));
        }
    }

    fn renew(&mut self) -> Result<(), LogError> {
        match self.write(Vec::new()) {
            // Starting a new incarnation is a write too.
            Err(failure) if is_fenced(Some(failure.error())) => self.reacquire(),
            written => written.map_err(|failure| failure.error().clone()),
        }
    }

    fn read(&mut self, query: &Query) -> Result<Vec<Record>, LogError> {
        self.reacquire()?;
        let mut records = self.lease.find(&query.condition())?;
        let owned = self.shared.owned();
        records.retain(|record| query.admits(record) && !owned.retired.contains(&record.serial));
        Ok(records)
    }
}
