//! The manager suite and the registry suite.

#[macro_use]
mod context;
mod cases;
mod suite;

pub use suite::{ManagerSuite, RegistrySuite};
