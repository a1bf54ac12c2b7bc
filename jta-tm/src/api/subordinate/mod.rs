//! Transactions that run under another coordinator's XID.

mod connection;
mod import;
mod terminator;

pub use connection::{SubordinateClient, SubordinateConnection, SubordinateSource};
pub use terminator::Terminator;
