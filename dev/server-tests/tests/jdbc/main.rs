//! The JDBC bridge on Debian's drivers.

mod command;
mod conformance;
mod drills;
mod drivers;
mod faults;
mod jvm;
mod rig;
mod statements;
mod tasks;
mod transactions;
