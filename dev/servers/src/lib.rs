//! Private [`Postgres`], [`MariaDb`], [`MySql`] and [`ActiveMq`] servers for tests and benchmarks,
//! and a [`Proxy`] that breaks the network in front of them.
//!
//! A server listens on a free port of 127.0.0.1 and keeps its data in a temporary folder. It is
//! stopped, and the folder removed, when it is dropped or when this process ends in any way.
//! Everything here panics on failure, with the server's own log: a test never skips.
//!
//! Most tests want `Postgres::shared().database()`: a fresh [`Database`] on a server that the
//! whole test binary shares. A test that crashes, freezes or configures a server starts its own.

mod activemq;
mod certificates;
mod database;
mod derby;
mod folder;
mod installed;
mod mariadb;
mod mysql;
mod pgbouncer;
mod postgres;
mod product;
mod proxy;
mod server;
mod settings;
mod standby;
mod wait;

pub use activemq::ActiveMq;
pub use certificates::Certificates;
pub use database::Database;
pub use derby::Derby;
pub use mariadb::MariaDb;
pub use mysql::MySql;
pub use pgbouncer::PgBouncer;
pub use postgres::Postgres;
pub use product::{Product, SqlServer};
pub use proxy::{Fault, Proxy, Trap};
pub use server::Server;
pub use settings::Settings;
pub use standby::PostgresPair;
pub use wait::{PATIENCE, wait_until};
