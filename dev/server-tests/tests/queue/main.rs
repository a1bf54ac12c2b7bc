//! `jta-activemq` against real brokers.

mod branches;
mod broker;
mod configured;
mod conformance;
mod crashes;
mod delivery;
mod faults;
mod inspection;
mod java;
mod lifetimes;
mod messages;
mod pools;
mod races;
mod redelivery;
mod relay;
mod tasks;
