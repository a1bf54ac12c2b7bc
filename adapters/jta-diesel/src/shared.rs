//! What diesel keeps in a connection, and so what outlasts one borrow from a pool.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use diesel::QueryResult;
use diesel::connection::{
    CacheSize, DebugQuery, DynInstrumentation, Instrumentation, InstrumentationEvent,
};

/// The settings of one XA connection, which all of its clients use.
pub(crate) struct Shared {
    instrumentation: Mutex<DynInstrumentation>,
    keeps_statements: AtomicBool,
    #[cfg(any(feature = "postgres", feature = "async-postgres"))]
    pub(crate) types: crate::postgres::KnownTypes,
}

impl Shared {
    pub(crate) fn set_instrumentation(&self, instrumentation: impl Instrumentation) {
        *self.instrumentation.lock().unwrap_or_else(PoisonError::into_inner) =
            instrumentation.into();
    }

    pub(crate) fn report(&self, event: InstrumentationEvent<'_>) {
        // The callback takes `&mut self`, so the clients of one connection take turns at it.
        let mut callback = self.instrumentation.lock().unwrap_or_else(PoisonError::into_inner);
        callback.on_connection_event(event);
    }

    pub(crate) fn started(&self, query: &dyn DebugQuery) {
        self.report(InstrumentationEvent::start_query(query));
    }

    pub(crate) fn finished<T>(
        &self,
        query: &dyn DebugQuery,
        result: QueryResult<T>,
    ) -> QueryResult<T> {
        self.report(InstrumentationEvent::finish_query(query, result.as_ref().err()));
        result
    }

    pub(crate) fn set_cache_size(&self, size: CacheSize) {
        self.keeps_statements.store(size != CacheSize::Disabled, Relaxed);
    }

    pub(crate) fn keeps_statements(&self) -> bool {
        self.keeps_statements.load(Relaxed)
    }
}

impl Default for Shared {
    fn default() -> Self {
        Self {
            instrumentation: Mutex::new(DynInstrumentation::default_instrumentation()),
            keeps_statements: AtomicBool::new(true),
            #[cfg(any(feature = "postgres", feature = "async-postgres"))]
            types: Default::default(),
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").finish_non_exhaustive()
    }
}
