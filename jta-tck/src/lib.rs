//! Finds out whether an XA resource, a transaction manager or a synchronization registry does what
//! JTA 1.1 and X/Open XA ask of it.
//!
//! Take this crate as a dev-dependency if you write one of those. An application does not need the
//! suites, but can test its own failure handling with the [scripted resource](script). The kit is
//! not the specification owners' own, and passing it is no certification.
//!
//! | To check | As `#[test]`s | From code, with a [`Report`] |
//! |---|---|---|
//! | a resource, blocking or async | [`resource_suite!`] | [`ResourceSuite`] |
//! | a transaction manager | [`manager_suite!`] | [`ManagerSuite`] |
//! | a registry | [`registry_suite!`] | [`RegistrySuite`] |
//!
//! # Checking a resource
//!
//! Say how to connect, write a value and read what is committed, and call the macro.
//!
//! ```
//! use jta_tck::script::{ScriptedConnection as MyConnection, ScriptedSource as MyStore};
//! use jta_tck::{FixtureResult, ResourceFixture};
//! use jta_xa::{Gate, XaConnection, XaDataSource};
//!
//! struct Fixture(MyStore);
//!
//! impl ResourceFixture for Fixture {
//!     type Connection = MyConnection;
//!
//!     fn connect(&self) -> FixtureResult<MyConnection> {
//!         Ok(self.0.connect()?)
//!     }
//!
//!     fn write(&self, connection: &MyConnection, key: &str, value: &str) -> FixtureResult {
//!         Ok(connection.client(Gate::open()).write(key, value)?)
//!     }
//!
//!     fn read(&self, key: &str) -> FixtureResult<Option<String>> {
//!         Ok(self.0.committed(key))
//!     }
//! }
//!
//! jta_tck::resource_suite!(conformance, Fixture(MyStore::new("store")));
//!
//! // Or, without a test harness:
//! fn main() {
//!     let suite = jta_tck::ResourceSuite::new(Fixture(MyStore::new("store")));
//!     let report = suite.run_with(&jta_tck::Options::new().only("commit"));
//!     assert!(report.is_success(), "{report}");
//! }
//! ```
//!
//! The other methods of [`ResourceFixture`] add the cases about restarts, heuristic outcomes and
//! local transactions. Declare what the resource can and cannot do in its [`Capabilities`]: the
//! cases about locks, and those that crash it in the middle of a call, run only if you do.
//! For an async
//! resource, implement [`AsyncResourceFixture`] instead; the kit names no runtime.
//!
//! The suite judges effects as well as codes. After each way that a branch can end, it looks at the
//! data, the locks and the XID from another connection, and again after several restarts. It also
//! races calls on one branch, and plays seeded random histories against a model of XA's states.
//!
//! # Reading a failure
//!
//! A case has a stable id and names its clause. A failure shows the calls, with `c1` for the first
//! connection and `x1` for the first XID:
//!
//! ```text
//! FAILED   prepared_work_is_not_visible [3.4]
//!     | x1 is 7627627:74636b383161633166306436366133653566375f31:62
//!     | c1.start(x1, NONE) -> ok
//!     | c1.write(tck81ac1f0d66a3e5f7_2, v2) -> ok
//!     | c1.end(x1, SUCCESS) -> ok
//!     | c1.prepare(x1) -> the vote Commit
//!     | read(tck81ac1f0d66a3e5f7_2) -> Some("v2")
//!     expected: the write of x1 is not visible
//!     got:      Some("v2")
//!     violates: 3.4
//! ```
//!
//! A case that hangs or panics fails alone. A random sequence that fails is shrunk before it is
//! shown. A case that does not apply is reported as skipped, with the reason. Where the
//! specification allows an answer that is not the safest, the case passes with a [`Warning`].

mod manager;
mod random;
mod report;
mod resource;
mod run;
pub mod script;
mod verdict;
mod wait;
mod worker;

pub use jta_api;
pub use jta_xa;
pub use manager::{ManagerSuite, RegistrySuite};
pub use report::{Case, CaseReport, Failure, Outcome, Report, Warning};
pub use resource::{
    AsyncResourceFixture, Capabilities, Capability, FixtureResult, ResourceFixture, ResourceSuite,
    Unsupported,
};
#[doc(hidden)]
pub use run::__run_test;
pub use run::Options;
