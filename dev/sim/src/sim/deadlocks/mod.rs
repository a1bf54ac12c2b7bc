//! Runs in which transactions fight for locks, and the deadlock detector is on trial.
//!
//! Each `client` works through a `connection` to a server. The servers' `locks` know the truth at
//! every moment, and are the judge. Instances exchange their reports through the `log`.

mod client;
mod connection;
mod locks;
mod log;

use std::sync::Arc;
use std::time::Duration;

use self::connection::Source;
use self::locks::{LOCKS, Locks, SERVERS, locks};
use self::log::ReportLog;
use super::coverage::Event;
use super::dice;
use super::executor::{self, sleep, spawn};
use super::world::{count, fail, note, world};
use crate::Manager;
use crate::transaction::Coordinator;

/// One seed in this many is such a run.
const SHARE: u64 = 25;
/// The longest that a deadlock may last, if nothing is slow or fails.
const PROMISE: Duration = Duration::from_secs(4);

pub(super) fn is_run_of(seed: u64) -> bool {
    seed % SHARE == SHARE - 1
}

/// Starts the instances, and returns when all their clients have finished.
pub(super) async fn run() {
    let calm = dice::one_in(3);
    let (delay, failures) =
        if calm { (10, 0) } else { (dice::pick(&[50, 600, 1500]), dice::pick(&[0, 20])) };
    LOCKS.set(Locks::new(delay, failures));
    note!("a fight for locks, with delays of up to {delay} ms and one failure in {failures}");
    let (instances, mut hosts) = (dice::within(1..=3), Vec::new());
    for _ in 0..instances {
        let (process, (sender, started)) =
            (executor::new_process(), futures_channel::oneshot::channel());
        spawn(process, async move {
            _ = sender.send(start(ReportLog::new(process, instances > 1)).await)
        });
        let Ok(Ok(manager)) = started.await else { return fail("a manager did not start".into()) };
        world(|world| world.managers.push(manager.clone()));
        hosts.push((process, manager));
    }
    client::start_all(&hosts);
    while locks(|locks| locks.clients > 0) {
        sleep(Duration::from_millis(100)).await;
        if calm && let Some(serial) = locks(|locks| locks.deadlocked_for(PROMISE)) {
            return fail(format!("{serial} has been in a deadlock for {PROMISE:?}"));
        }
        if !calm && dice::one_in(100) {
            let (process, span) = (hosts[dice::within(..instances)].0, dice::up_to(4000));
            note!("p{process} freezes for {span:?}");
            count(Event::Freeze);
            executor::freeze(process, span);
        }
    }
}

async fn start(log: ReportLog) -> jta_api::Result<Manager> {
    let manager = Manager::new(Coordinator::start(Manager::builder().config, Arc::new(log)).await?);
    for (server, name) in SERVERS.iter().enumerate() {
        manager.register_lazy_async(name, Arc::new(Source(server)))?;
    }
    Ok(manager)
}
