//! Transactions that run under another coordinator's XID.

mod answers;
mod connection;
mod import;
mod shared;
mod terminator;

pub use connection::{SubordinateClient, SubordinateConnection, SubordinateSource};
pub use terminator::Terminator;
