//! The `jta` command: it proves a set-up atomic under crashes, finishes what a log owes, and lets
//! an operator see and end a transaction in doubt.
//!
//! An application does not need it, since a manager recovers by itself. Install it with
//! `cargo install jta-cli`, and try it without any server:
//!
//! ```text
//! jta drill
//! ```
//!
//! | Command | Does | In a program |
//! |---|---|---|
//! | `jta drill` | runs transactions, kills them, recovers and audits | |
//! | `jta recover` | finishes what a log owes | [`Manager::recover`](jta_tm::Manager::recover) |
//! | `jta list`, `jta show` | show what is unfinished, and end nothing | [`FileLog::inspect`](jta_log::FileLog::inspect), [`list_branches`](jta_tm::list_branches) |
//! | `jta resolve` | carries out an operator's decision | [`Manager::resolve`](jta_tm::Manager::resolve), [`resolve_branches`](jta_tm::resolve_branches) |
//! | `jta log verify` | checks every checksum | [`FileLog::verify`](jta_log::FileLog::verify) |
//! | `jta check` | says whether a server is fit for two-phase commit | [`XaDataSource::check`](jta_xa::XaDataSource::check) |
//! | `jta tck` | runs the conformance suite on a resource | [`ResourceSuite`](jta_tck::ResourceSuite) |
//! | `jta completions` | prints completions for a shell | |
//!
//! The commands name their log and resources alike:
//!
//! ```text
//! jta list --log txlog --resource orders=postgres://app@db/shop --resource billing=mysql://app@db/pay
//! jta list --config jta.toml --json
//! ```
//!
//! A configuration file takes passwords from the environment, which keeps them out of `ps`:
//!
//! ```toml
//! log = "txlog"
//!
//! [resources.orders]
//! url = "postgres://app@db/shop"
//! password_env = "ORDERS_PASSWORD"
//! ```
//!
//! The exit status is 0 if all is well, 1 if something is wrong or unresolved, and 2 if the call is
//! wrong. `jta help COMMAND` has every option, with examples. The crate has no library API.

mod arguments;
mod command;
mod config;
mod drill;
mod failure;
mod fixture;
mod invisible;
mod jdbc;
mod log;
mod output;
mod peer;
mod recovery;
mod resource;
mod secret;
mod setup;
mod survey;
mod table;
mod view;

#[doc(hidden)]
pub use command::main;
