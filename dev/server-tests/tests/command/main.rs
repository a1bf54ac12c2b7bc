//! The `jta` command, and the manager under it, against real servers and real kills.

mod arguments;
mod balancer;
mod chain;
mod drills;
mod faults;
mod inspection;
mod kills;
mod operations;
mod pair;
mod pgbouncer;
mod read_only;
mod readers;
mod security;
mod server_kills;
mod services;
mod takeover;
mod workdir;
