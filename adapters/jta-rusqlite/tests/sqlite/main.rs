//! SQLite as a last resource, on real files.

mod conformance;
mod markers;
mod shop;
mod transactions;
