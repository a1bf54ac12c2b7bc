//! The adapter, over switches that are written for these tests and linked into them.

mod abi;
mod conformance;
mod ledger;
mod recovery;
mod reuse;
mod scan;
mod table;
mod threads;
