//! A manager's settings, as plain values. The public `Builder` documents and checks each.

use std::time::Duration;

#[derive(Debug, Clone)]
pub(crate) struct Config {
    pub(crate) default_timeout: Duration,
    pub(crate) recovery_interval: Duration,
    pub(crate) call_deadline: Duration,
    pub(crate) max_transactions: usize,
    pub(crate) automatic_recovery: bool,
    pub(crate) snapshot_hold: Duration,
    pub(crate) snapshot_wait: Duration,
    pub(crate) deadlock_detection: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            default_timeout: Duration::from_secs(60),
            recovery_interval: Duration::from_secs(10),
            call_deadline: Duration::from_secs(30),
            max_transactions: 1_000_000,
            automatic_recovery: true,
            snapshot_hold: Duration::from_secs(1),
            snapshot_wait: Duration::from_secs(5),
            deadlock_detection: true,
        }
    }
}
