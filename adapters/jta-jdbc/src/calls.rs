//! The calls that wait for an answer from one JVM.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Error;
use crate::frame::Reader;

/// The state of a connection, as of the latest reply.
#[derive(Debug, Default)]
pub(crate) struct Status {
    pub(crate) closed: AtomicBool,
    pub(crate) reusable: AtomicBool,
    /// The helper's number for the branch that is associated, or 0.
    pub(crate) association: AtomicI64,
}

/// Where the answer to one call arrives.
#[derive(Default)]
pub(crate) struct Answer(Mutex<Slot>);

#[derive(Default)]
struct Slot {
    result: Option<Result<Reader, Error>>,
    waker: Option<Waker>,
}

impl Answer {
    fn give(&self, result: Result<Reader, Error>) {
        let mut slot = self.0.lock();
        slot.result = Some(result);
        let waker = slot.waker.take();
        drop(slot);
        waker.into_iter().for_each(Waker::wake);
    }

    pub(crate) async fn arrival(&self) -> Result<Reader, Error> {
        poll_fn(|context| {
            let mut slot = self.0.lock();
            slot.waker = Some(context.waker().clone());
            slot.result.take().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

struct Waiting {
    answer: Arc<Answer>,
    connection: Arc<Status>,
    sent: Instant,
    deadline: Instant,
}

#[derive(Default)]
struct Table {
    /// The latest call's number. 0 is for requests whose answer nobody waits for.
    latest: u64,
    waiting: HashMap<u64, Waiting>,
    /// Why the JVM takes no more calls.
    ended: Option<Error>,
}

#[derive(Default)]
pub(crate) struct Calls(Mutex<Table>);

pub(crate) fn closed() -> Error {
    Error::lost("the connection is closed")
}

impl Calls {
    /// Returns the number of a new call, which gets its answer by `deadline`.
    pub(crate) fn add(
        &self,
        connection: &Arc<Status>,
        deadline: Instant,
    ) -> Result<(u64, Arc<Answer>), Error> {
        let mut table = self.0.lock();
        if let Some(reason) = &table.ended {
            return Err(reason.clone());
        }
        if connection.closed.load(SeqCst) {
            return Err(closed());
        }
        table.latest += 1;
        let (number, answer, sent) = (table.latest, Arc::<Answer>::default(), Instant::now());
        let connection = Arc::clone(connection);
        table
            .waiting
            .insert(number, Waiting { answer: answer.clone(), connection, sent, deadline });
        Ok((number, answer))
    }

    pub(crate) fn answer(&self, number: u64, result: Result<Reader, Error>) {
        let waiting = self.0.lock().waiting.remove(&number);
        if let Some(waiting) = waiting {
            waiting.answer.give(result);
        }
    }

    /// Notes the connection's state here, so that it changes in the order of the replies.
    pub(crate) fn deliver(&self, mut reply: Reader) -> Result<(), Error> {
        let (number, reusable, association) = (reply.long()?, reply.boolean()?, reply.long()?);
        let waiting = self.0.lock().waiting.remove(&(number as u64));
        if let Some(Waiting { answer, connection, .. }) = waiting {
            connection.reusable.store(reusable, SeqCst);
            connection.association.store(association, SeqCst);
            answer.give(Ok(reply));
        }
        Ok(())
    }

    /// Fails the calls that are overdue, and returns the next deadline.
    pub(crate) fn expire(&self) -> Option<Instant> {
        let now = Instant::now();
        self.fail(
            |call| call.deadline <= now,
            |call| {
                let millis = call.deadline.saturating_duration_since(call.sent).as_secs_f64() * 1e3;
                Error::lost(format!(
                    "no answer in {:?}",
                    Duration::from_millis(millis.round() as _)
                ))
            },
        );
        self.0.lock().waiting.values().map(|call| call.deadline).min()
    }

    /// Fails the calls of a connection that has been marked as closed.
    pub(crate) fn close(&self, connection: &Arc<Status>) {
        self.fail(|call| Arc::ptr_eq(&call.connection, connection), |_| closed());
    }

    /// Fails every call, and every later one. The first reason stays.
    pub(crate) fn end(&self, reason: Error) {
        let reason = self.0.lock().ended.get_or_insert(reason).clone();
        self.fail(|_| true, |_| reason.clone());
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.0.lock().ended.is_some()
    }

    fn fail(&self, chosen: impl Fn(&Waiting) -> bool, error: impl Fn(&Waiting) -> Error) {
        let failed: Vec<_> = self.0.lock().waiting.extract_if(|_, call| chosen(call)).collect();
        failed.iter().for_each(|(_, call)| call.answer.give(Err(error(call))));
    }
}
