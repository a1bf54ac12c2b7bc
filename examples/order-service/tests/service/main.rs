//! The service's own binary, on real servers.

mod orders;
mod service;
