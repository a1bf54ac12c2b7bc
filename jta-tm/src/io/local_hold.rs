//! A hold on a log that has one instance. All its decisions are made in this process, so they wait
//! here.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use jta_log::Serial;

use crate::platform::Mutex;

/// Before it calls [`wait`](Self::wait), a writer shows under a lock that it is deciding. A reader
/// looks at that only after [`begin`](Self::begin). So the writer waits, or the reader sees it.
#[derive(Default)]
pub(crate) struct LocalHold {
    /// Between holds a writer only reads this.
    on: AtomicBool,
    /// The transactions that wait for the present hold.
    waiting: Mutex<Option<BTreeMap<Serial, Waker>>>,
}

impl LocalHold {
    pub(crate) fn begin(&self) {
        *self.waiting.lock() = Some(BTreeMap::new());
        self.on.store(true, Ordering::SeqCst);
    }

    pub(crate) fn end(&self) {
        self.on.store(false, Ordering::SeqCst);
        let waiting = self.waiting.lock().take();
        waiting.into_iter().flat_map(BTreeMap::into_values).for_each(Waker::wake);
    }

    /// Waits for the end of the present hold, if there is one, but never for a later hold.
    pub(crate) async fn wait(&self, serial: Serial) {
        if !self.on.load(Ordering::SeqCst) {
            return;
        }
        let mut first = true;
        poll_fn(|context| match &mut *self.waiting.lock() {
            Some(waiting) if std::mem::take(&mut first) || waiting.contains_key(&serial) => {
                waiting.insert(serial, context.waker().clone());
                Poll::Pending
            }
            _ => Poll::Ready(()),
        })
        .await;
    }

    pub(crate) fn is_waiting(&self, serial: &Serial) -> bool {
        self.waiting.lock().as_ref().is_some_and(|waiting| waiting.contains_key(serial))
    }
}
