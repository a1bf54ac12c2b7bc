//! The embedded store, on real files.

mod client;
mod conformance;
mod fixture;
mod format;
mod locks;
mod parser;
#[path = "../../src/record.rs"]
mod record;
mod store;
