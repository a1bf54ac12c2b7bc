//! The twin of `platform::thread` and `platform::runtime` in `jta-tm`. No tokio runs here, and no
//! thread-local's destructor uses the manager.

pub(crate) type Lasting<T> = T;
pub(crate) type TaskId = u64;

pub(crate) const fn lasting<T>(value: T) -> T {
    value
}

pub(crate) fn at_thread_exit(_: fn()) {}

pub(crate) fn current_task() -> Option<TaskId> {
    None
}

pub(crate) fn is_polled() -> bool {
    false
}

pub(crate) fn in_runtime() -> bool {
    false
}

#[derive(Clone)]
pub(crate) struct Runtime;

impl Runtime {
    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn enter<T>(&self, poll: impl FnOnce() -> T) -> T {
        poll()
    }
}

pub(crate) struct SourceRuntime;

impl SourceRuntime {
    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn get(&self) -> std::io::Result<Runtime> {
        Ok(Runtime)
    }
}
