//! The pools over the real manager and a scripted resource. `dev/server-tests/tests/pools` has the real servers.

mod bench;
mod borrowing;
#[cfg(feature = "tokio")]
mod cancellation;
#[cfg(feature = "tokio")]
mod fairness;
mod forks;
mod health;
mod overload;
#[cfg(feature = "tokio")]
mod overload_async;
mod sessions;
mod waiting;
