//! A machine that runs a manager, again and again.

use std::sync::Arc;
use std::time::Duration;

use jta_log::{Decision, Log, Serial};
use jta_lying_disk::Disk;
use jta_xa::Xid;

use super::coverage::Event;
use super::executor::{self, OUTSIDE, Pid, is_alive, sleep, spawn};
use super::link::Route;
use super::network::Target;
use super::world::{count, fail, note, strikes, world};
use super::{client, dice, file_log, operator, reader, shared_log};
use crate::Manager;
use crate::transaction::Coordinator;

const CALL_DEADLINE: Duration = Duration::from_millis(150);
const RECOVERY_INTERVAL: Duration = Duration::from_millis(400);

#[derive(Default)]
pub(super) struct Node {
    /// `None` for an instance of the shared log.
    pub(super) disk: Option<Disk>,
    pub(super) is_subordinate: bool,
    pub(super) process: Pid,
    /// `None` while it is down or starting.
    pub(super) manager: Option<Manager>,
    /// It has crashed, and leaves its work to the other instances.
    pub(super) gone: bool,
    /// It is going to be restarted.
    pub(super) condemned: bool,
}

/// A running manager.
#[derive(Clone)]
pub(super) struct Host {
    pub(super) node: usize,
    pub(super) process: Pid,
    pub(super) manager: Manager,
}

impl Host {
    pub(super) fn route(&self, target: Target) -> Route {
        Route { node: self.node, process: self.process, target }
    }

    /// The resources that it works in.
    pub(super) fn targets(&self) -> Vec<Target> {
        world(|world| {
            let superior = !world.nodes[self.node].is_subordinate
                && world.nodes.iter().any(|node| node.is_subordinate);
            let stores = (0..world.stores.len()).map(Target::Store);
            stores.chain(superior.then_some(Target::Subordinate)).collect()
        })
    }
}

pub(super) fn start(node: usize) {
    let process = executor::new_process();
    world(|world| (world.nodes[node].process, world.nodes[node].condemned) = (process, false));
    note!("node {node} starts as p{process}");
    spawn(process, async move {
        if boot(node, process).await.is_none() {
            stop(process, Event::Kill);
        }
    });
}

async fn boot(node: usize, process: Pid) -> Option<()> {
    if super::wire::is_on() {
        return super::wire::boot(node, process).await;
    }
    let (disk, is_subordinate) =
        world(|world| (world.nodes[node].disk.clone(), world.nodes[node].is_subordinate));
    let log: Arc<dyn Log> = match disk {
        Some(disk) => Arc::new(file_log::open(disk, process)?),
        None => Arc::new(shared_log::open(process)),
    };
    plant_foreign_branch(&*log);
    let settings =
        Manager::builder().call_deadline(CALL_DEADLINE).recovery_interval(RECOVERY_INTERVAL);
    let settings = settings.snapshot_hold(reader::HOLD).snapshot_wait(reader::WAIT);
    let manager = Manager::new(Coordinator::start(settings.config, log).await.ok()?);
    world(|world| world.managers.push(manager.clone()));
    let host = Host { node, process, manager };
    for target in host.targets() {
        // Recovery starts with the first resource, and must not count on the others.
        sleep(dice::up_to(5)).await;
        let route = Arc::new(host.route(target));
        let registered = if target != Target::Subordinate && dice::one_in(4) {
            host.manager.register_lazy(target.name(), route)
        } else {
            host.manager.register_lazy_async(target.name(), route)
        };
        if let Err(error) = registered {
            fail(format!("cannot register a resource: {error}"));
        }
    }
    if host.manager.unfinished().iter().any(|record| record.decision == Decision::InDoubt) {
        count(Event::SubordinateInDoubtAfterCrash);
    }
    is_alive(process).then_some(())?;
    world(|world| world.nodes[node].manager = Some(host.manager.clone()));
    spawn(process, operator::attend(host.clone()));
    if world(|world| world.snapshots_left > 0) {
        (0..dice::within(1..=2)).for_each(|_| spawn(process, reader::run(host.clone())));
    }
    if !is_subordinate {
        (0..dice::pick(&[1, 2, 2, 3, 3, 8]))
            .for_each(|_| spawn(process, client::run(host.clone())));
    }
    Some(())
}

/// Prepares a branch that looks much like one of this opening's, and is not.
fn plant_foreign_branch(log: &dyn Log) {
    let own = Serial { log: log.id(), incarnation: log.incarnation(), counter: 1 };
    let xid = match dice::within(..8) {
        0 => Xid::new(7, own.transaction_id().as_bytes(), &[0; 4]).expect("the parts fit"),
        1 => Serial { log: jta_log::LogId::from_bytes([7; 16]), ..own }.xid(0),
        2 => Serial { incarnation: jta_log::Incarnation::from_number(7), ..own }.xid(0),
        _ => return,
    };
    world(|world| {
        let store = dice::within(..world.stores.len());
        world.stores[store].foreign.push(xid);
    });
}

/// Gives a process its chance to crash or freeze at this very point. Returns whether it crashed.
pub(super) fn tempt_fate(process: Pid) -> bool {
    let (crashes, freezes) = (strikes(|weather| weather.crash), strikes(|weather| weather.freeze));
    if !(crashes || freezes) || !is_alive(process) || world(|world| world.mishaps_left == 0) {
        return false;
    }
    world(|world| world.mishaps_left -= 1);
    if crashes {
        stop(process, dice::pick(&[Event::PowerCut, Event::PowerCut, Event::Kill]));
    } else {
        let span = dice::up_to(100) + shared_log::LEASE * dice::within(..3) as u32;
        note!("p{process} freezes for {span:?}");
        count(Event::Freeze);
        executor::freeze(process, span);
    }
    crashes
}

fn node_of(process: Pid) -> Option<usize> {
    let node = world(|world| world.nodes.iter().position(|node| node.process == process));
    node.filter(|_| is_alive(process))
}

/// Ends a process at once, and starts the next in a while.
pub(super) fn stop(process: Pid, how: Event) {
    let Some(index) = node_of(process) else { return };
    note!("p{process} ends: {how:?}");
    count(how);
    let gone = world(|world| {
        world.sessions.iter().filter(|open| open.process == process).for_each(|open| open.close());
        let node = &mut world.nodes[index];
        match &node.disk {
            Some(disk) if how == Event::PowerCut => disk.cut_power(),
            Some(disk) => disk.kill(),
            None => node.gone = index > 0 && dice::one_in(2),
        }
        node.manager = None;
        node.gone
    });
    executor::kill(process);
    if !gone {
        spawn(OUTSIDE, async move {
            sleep(dice::up_to(100)).await;
            start(index);
        });
    }
}

/// Restarts a process in a while, in good order or not. That is the cure for a poisoned log.
pub(super) fn condemn(process: Pid) {
    let Some(index) = node_of(process) else { return };
    if world(|world| std::mem::replace(&mut world.nodes[index].condemned, true)) {
        return;
    }
    spawn(process, async move {
        sleep(dice::up_to(300)).await;
        match world(|world| world.nodes[index].manager.clone()).filter(|_| dice::one_in(2)) {
            Some(manager) => {
                note!("p{process} shuts down");
                if dice::one_in(2) && manager.drain_async(dice::up_to(300)).await.is_drained() {
                    check_drained(index, process);
                }
                let _ = manager.shutdown_async(dice::up_to(20)).await;
                // What is still running goes on for a moment, with the log closed.
                sleep(dice::up_to(5)).await;
                stop(process, Event::Shutdown);
            }
            None => stop(process, dice::pick(&[Event::PowerCut, Event::Kill])),
        }
    });
}

/// The manager has said that its file log may be thrown away.
fn check_drained(node: usize, process: Pid) {
    let (disk, nested) =
        world(|world| (world.nodes[node].disk.clone(), world.nodes[node].is_subordinate));
    let Some(disk) = disk.filter(|_| is_alive(process)) else { return };
    count(Event::Drained);
    world(|world| world.history.check_drained(nested));
    match disk.flushed_only().inspect() {
        Ok(contents) if contents.records.is_empty() => {}
        found => fail(format!("the manager says that it is drained, and the log is {found:?}")),
    }
}
