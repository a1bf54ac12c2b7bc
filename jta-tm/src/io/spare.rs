//! The connections on which an instance finishes branches that another instance has prepared.
//! That is ordinary work behind a balancer, so they are kept for the next transaction.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jta_xa::{XaCode, XaError, XaResult};

use super::dispatcher::Dispatcher;
use super::resource::Resource;
use super::watch::{Watch, before, from_now};
use crate::limits::MAX_SPARE_CONNECTIONS;
use crate::platform::{Mutex, now};

/// A connection that has not been used for this long is closed.
const IDLE_LIMIT: Duration = Duration::from_secs(30);

/// Those of one resource.
#[derive(Default)]
pub(crate) struct Spares {
    idle: Mutex<Idle>,
    in_use: Watch<usize>,
    /// The blocking ones that are opening or open, with those whose call has outlived its deadline.
    pub(crate) open: Arc<Watch<usize>>,
}

#[derive(Default)]
struct Idle {
    /// Each with the time of its last use, the oldest first.
    connections: Vec<(Resource, Instant)>,
    closed: bool,
}

/// The right to use one connection.
pub(super) struct Turn<'a>(&'a Spares);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.in_use.update(|count| *count -= 1);
    }
}

impl Spares {
    pub(super) async fn turn(&self, dispatcher: Dispatcher<'_>) -> XaResult<Turn<'_>> {
        let free = |count: &usize| *count < MAX_SPARE_CONNECTIONS;
        let take = |count: &mut usize| free(count).then(|| *count += 1).is_some();
        let deadline = from_now(dispatcher.config.call_deadline);
        while !(self.in_use.read(free) && self.in_use.update(take)) {
            if before(dispatcher.platform, deadline, self.in_use.until(free)).await.is_none() {
                return Err(XaError::new(XaCode::RM_FAIL, "no connection came free in time"));
            }
        }
        Ok(Turn(self))
    }

    pub(super) fn take(&self) -> Option<Resource> {
        self.idle.lock().connections.pop().map(|(connection, _)| connection)
    }

    pub(super) fn give_back(&self, connection: Resource, dispatcher: Dispatcher<'_>) {
        let mut idle = self.idle.lock();
        if idle.closed {
            drop(idle);
            return connection.release(dispatcher);
        }
        idle.connections.push((connection, now()));
    }

    /// Closes those that nobody has needed lately.
    pub(crate) fn trim(&self, dispatcher: Dispatcher<'_>) {
        self.release(IDLE_LIMIT, dispatcher);
    }

    /// Closes them all, and keeps no more.
    pub(crate) fn close(&self, dispatcher: Dispatcher<'_>) {
        self.idle.lock().closed = true;
        self.release(Duration::ZERO, dispatcher);
    }

    pub(super) fn release(&self, idle_for: Duration, dispatcher: Dispatcher<'_>) {
        let mut idle = self.idle.lock();
        let time = now();
        let old = |(_, used): &(Resource, Instant)| time.duration_since(*used) >= idle_for;
        let count = idle.connections.partition_point(old);
        let released: Vec<_> = idle.connections.drain(..count).collect();
        drop(idle);
        released.into_iter().for_each(|(connection, _)| connection.release(dispatcher));
    }
}
