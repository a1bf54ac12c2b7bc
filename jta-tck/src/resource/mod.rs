//! The resource suite.

mod answer;
mod barrier;
mod capability;
mod cases;
mod connection;
mod context;
mod driver;
mod ending;
mod fixture;
mod history;
mod model;
mod protocol;
mod suite;
mod work;

pub use capability::{Capabilities, Capability};
pub use fixture::{AsyncResourceFixture, FixtureResult, ResourceFixture, Unsupported};
pub use suite::ResourceSuite;
