//! The public types. They check what the application asks for, and pass it on.

// Rustdoc shows the manager's methods in this order.
mod builder;

mod scope;

mod after_commit;
mod ending;
mod guard;
mod inspection;
mod isolation;
mod manager;
mod subordinate;
#[cfg(feature = "tokio")]
mod task;

pub use builder::Builder;
pub use guard::Guard;
pub use inspection::{Plan, PreparedBranch, list_branches, resolve_branches};
pub use manager::Manager;
pub use scope::{Attribute, Scope};
pub use subordinate::{SubordinateClient, SubordinateConnection, SubordinateSource, Terminator};
