//! The table's lock, and every call to the storage, which is made only with that lock let go.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use jta_xa::XaResult;

use crate::table::{Deferred, Table};
use crate::{Storage, StorageError};

pub(crate) struct Monitor<S: Storage> {
    // Declared first, so that work is dropped before its storage.
    table: Mutex<Table<S::Work>>,
    changed: Condvar,
    pub(crate) storage: S,
}

impl<S: Storage> Monitor<S> {
    pub(crate) fn new(storage: S) -> Self {
        Self { table: Mutex::new(Table::new()), changed: Condvar::new(), storage }
    }

    /// For reading only: a change must go through [`Self::update`] or [`Self::when`].
    pub(crate) fn lock(&self) -> MutexGuard<'_, Table<S::Work>> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the table, halted or not.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Table<S::Work>) -> T) -> T {
        let mut table = self.lock();
        table.expire();
        let result = change(&mut table);
        self.unlock(table);
        result
    }

    /// Tries `step` each time the table changes, until it has an answer or the manager halts.
    pub(crate) fn when<T>(
        &self,
        mut step: impl FnMut(&mut Table<S::Work>) -> XaResult<Option<T>>,
    ) -> XaResult<T> {
        let mut table = self.lock();
        loop {
            table.expire();
            if let Some(answer) = table.check_running().and_then(|()| step(&mut table)).transpose()
            {
                self.unlock(table);
                return answer;
            }
            table = if table.deferred.wake || !table.deferred.release.is_empty() {
                self.unlock(table);
                self.lock()
            } else {
                self.changed.wait(table).unwrap_or_else(PoisonError::into_inner)
            };
        }
    }

    fn unlock(&self, mut table: MutexGuard<'_, Table<S::Work>>) {
        let Deferred { release, wake } = std::mem::take(&mut table.deferred);
        drop(table);
        self.changed.notify_all();
        // These two cannot fail, only panic, and then `call` has halted the manager.
        if wake {
            let _ = self.call(|storage| {
                storage.wake();
                Ok(())
            });
        }
        for work in release {
            let _ = self.call(|storage| {
                storage.release(work);
                Ok(())
            });
        }
    }

    /// Calls the storage, and halts the manager if the effect is unknown.
    pub(crate) fn call<T>(
        &self,
        call: impl FnOnce(&S) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        catch_unwind(AssertUnwindSafe(|| call(&self.storage)))
            .unwrap_or_else(|panic| Err(StorageError::unknown(describe(&*panic))))
            .inspect_err(|error| {
                if error.is_unknown() {
                    self.update(|table| table.halt(error));
                }
            })
    }
}

pub(crate) fn describe(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    format!("the storage panicked: {}", text.unwrap_or("no message"))
}
