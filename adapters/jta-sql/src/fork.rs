//! A forked child shares its parent's sockets. Whatever it sends on one, even the goodbye of a
//! driver's destructor, ends or corrupts the parent's session.

use crate::Failure;

/// The process that opened a connection.
#[derive(Debug, Clone)]
pub struct Process(Option<forkguard::Guard>);

impl Process {
    /// This process.
    pub fn current() -> Self {
        // It fails only if the system has no memory for a fork handler.
        Self(forkguard::Guard::try_new().ok())
    }

    /// Whether the caller runs in that process, and not in a child of it.
    pub fn is_current(&self) -> bool {
        self.0.clone().is_none_or(|mut guard| !guard.detected_fork())
    }

    pub(crate) fn check(&self) -> Result<(), Failure> {
        if self.is_current() {
            return Ok(());
        }
        let text = "the connection belongs to the process that this one was forked from";
        Err(Failure::Lost(format!("{text}: open a new one")))
    }
}

/// Holds a wire until it is closed. In a forked child the wire's destructor never runs.
pub(crate) struct WireSlot<W> {
    wire: Option<W>,
    process: Process,
}

impl<W> WireSlot<W> {
    pub(crate) fn new(wire: W) -> Self {
        Self { wire: Some(wire), process: Process::current() }
    }

    pub(crate) fn as_mut(&mut self) -> Option<&mut W> {
        self.wire.as_mut()
    }

    pub(crate) fn close(&mut self) {
        if let Some(wire) = self.wire.take()
            && !self.process.is_current()
        {
            std::mem::forget(wire);
        }
    }
}

impl<W> Drop for WireSlot<W> {
    fn drop(&mut self) {
        self.close();
    }
}
