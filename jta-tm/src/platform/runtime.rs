//! The async runtimes that resources and callbacks come from.

#[cfg(feature = "tokio")]
pub(crate) use with_tokio::SourceRuntime;

/// A future of a resource or a callback needs its runtime's timers and sockets, on whichever thread
/// the manager polls it.
#[derive(Clone)]
pub(crate) struct Runtime(#[cfg(feature = "tokio")] Option<tokio::runtime::Handle>);

impl Runtime {
    #[cfg(feature = "tokio")]
    pub(crate) fn current() -> Self {
        Self(tokio::runtime::Handle::try_current().ok())
    }

    pub(crate) fn enter<T>(&self, poll: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tokio")]
        let _entered = self.0.as_ref().map(tokio::runtime::Handle::enter);
        poll()
    }
}

#[cfg(feature = "tokio")]
mod with_tokio {
    use std::{io, thread};

    use parking_lot::Mutex;
    use tokio::sync::oneshot;
    use tokio::task::JoinHandle;

    use super::Runtime;

    /// The runtime for recovery's connections to one data source. That is the one in which the
    /// source was registered. Once that has shut down, it is a substitute on a thread of its own.
    pub(crate) struct SourceRuntime {
        original: Runtime,
        /// A task that ends only when the original runtime does.
        sentinel: Option<JoinHandle<()>>,
        /// Dropping the sender ends the substitute.
        substitute: Mutex<Option<(Runtime, oneshot::Sender<()>)>>,
    }

    impl SourceRuntime {
        pub(crate) fn current() -> Self {
            let original = Runtime::current();
            let sentinel = original.0.as_ref().map(|handle| handle.spawn(std::future::pending()));
            Self { original, sentinel, substitute: Mutex::default() }
        }

        pub(crate) fn get(&self) -> io::Result<Runtime> {
            if !self.sentinel.as_ref().is_some_and(JoinHandle::is_finished) {
                return Ok(self.original.clone());
            }
            let mut substitute = self.substitute.lock();
            if let Some((runtime, _)) = &*substitute {
                return Ok(runtime.clone());
            }
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
            thread::Builder::new()
                .name("jta-runtime".into())
                .spawn(move || runtime.block_on(stopped))?;
            Ok(substitute.insert((Runtime(Some(handle)), stop)).0.clone())
        }
    }

    impl Drop for SourceRuntime {
        fn drop(&mut self) {
            self.sentinel.iter().for_each(JoinHandle::abort);
        }
    }
}
