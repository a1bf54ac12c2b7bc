//! One process of a service: its manager, its ends of the wire, and its operator.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jta_log::{BranchState, Decision, Log, LogId, Record};
use jta_xa::{RecoverySource, XaResource, XaResult};

use super::proxy::{Line, OTHER_LOG};
use super::store::Door;
use super::{NAMES, WireEvent, application, met, wire};
use crate::rules::callee::Callee;
use crate::rules::caller::Caller;
use crate::sim::coverage::Event;
use crate::sim::executor::{Pid, is_alive, pause, sleep, spawn};
use crate::sim::world::{WEATHER, fail, note, world};
use crate::sim::{dice, file_log, node, shared_log, threads};
use crate::transaction::Coordinator;
use crate::{Manager, Resolution};

/// Each manager waits longer for a call than the wire does.
const CALL_DEADLINE: Duration = Duration::from_millis(400);
const RECOVERY_INTERVAL: Duration = Duration::from_millis(400);

#[derive(Clone)]
pub(super) struct Instance {
    pub(super) service: usize,
    pub(super) process: Pid,
    pub(super) log: LogId,
    pub(super) manager: Manager,
    /// By the service at the other end.
    pub(super) callees: BTreeMap<usize, Callee>,
    pub(super) callers: BTreeMap<usize, Caller>,
}

impl RecoverySource for Caller {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        Ok(Arc::new(self.connect()?))
    }
}

pub(in crate::sim) async fn boot(node: usize, process: Pid) -> Option<()> {
    let (shape, service, is_earlier) =
        wire(|wire| (wire.shape, wire.services[node], wire.earlier_release == Some(node)));
    let log: Arc<dyn Log> = match world(|world| world.nodes[node].disk.clone()) {
        Some(disk) => Arc::new(file_log::open(disk, process)?),
        None => Arc::new(shared_log::open(process).with_subordinates(!is_earlier)),
    };
    let id = log.id();
    let settings =
        Manager::builder().call_deadline(CALL_DEADLINE).recovery_interval(RECOVERY_INTERVAL);
    let manager = Manager::new(Coordinator::start(settings.config, log).await.ok()?);
    world(|world| world.managers.push(manager.clone()));

    let line = |to| Arc::new(Line { process, log: id, from: service, to });
    let callers: BTreeMap<_, _> =
        shape[service].iter().map(|&peer| (peer, Caller::new(line(peer)))).collect();
    let superiors = (0..shape.len()).filter(|other| shape[*other].contains(&service));
    let callees = superiors.map(|other| Ok((other, Callee::new(&manager, NAMES[other])?)));
    let set_up = callees.collect::<crate::Result<_>>().and_then(|callees| {
        for door in Door::both(service, process) {
            manager.register_lazy(door.name(), Arc::new(door))?;
        }
        for (peer, caller) in &callers {
            manager.register_lazy(NAMES[*peer], Arc::new(caller.clone()))?;
        }
        Ok(callees)
    });
    let callees = set_up.map_err(|error| fail(format!("cannot set a service up: {error}"))).ok()?;
    is_alive(process).then_some(())?;
    let instance = Instance { service, process, log: id, manager, callees, callers };
    world(|world| world.nodes[node].manager = Some(instance.manager.clone()));
    let copy = instance.clone();
    wire(|wire| wire.instances.insert(process, copy));

    if is_earlier {
        spawn(process, upgrade(instance.clone()));
    } else if service == 0 {
        for client in vec![instance.clone(); dice::within(1..=3)] {
            threads::spawn(process, move || application::run(&client));
        }
    }
    threads::spawn(process, move || attend(&instance, !is_earlier && dice::one_in(3)));
    Some(())
}

/// Replaces the earlier release once the faults have stopped.
async fn upgrade(instance: Instance) {
    while !WEATHER.get().is_calm() {
        sleep(Duration::from_millis(50)).await;
        if instance.manager.unfinished().iter().any(|record| record.superior.is_some()) {
            met(WireEvent::EarlierRelease);
        }
    }
    wire(|wire| wire.earlier_release = None);
    let process = instance.process;
    spawn(crate::sim::executor::OUTSIDE, async move { node::stop(process, Event::Kill) });
}

/// The operator clears damage that no superior will hear of. One who `meddles` also decides
/// branches that are in doubt, on a shared log those of any instance.
fn attend(instance: &Instance, meddles: bool) {
    while is_alive(instance.process) {
        let meddling = meddles && !WEATHER.get().is_calm();
        pause(dice::up_to(60) + Duration::from_millis(if meddling { 2 } else { 100 }));
        let mut records = instance.manager.unfinished();
        let damaged = |record: &&Record| {
            let mut states = record.branches.iter().map(|branch| branch.state);
            record.superior.is_none()
                && states.any(|state| matches!(state, BranchState::Damaged(_)))
        };
        for record in records.iter().filter(damaged) {
            resolve(instance, record, Resolution::Forget);
        }
        // Recovery waits for ever for a peer that answered once, by mistake, and did no work.
        let is_stuck = |record: &&Record| {
            let mut left = record.branches.iter().filter(|b| b.state != BranchState::Finished);
            record.decision == Decision::Rollback
                && left.all(|b| b.identity == OTHER_LOG)
                && record.branches.iter().any(|b| b.identity == OTHER_LOG)
        };
        for record in records.iter().filter(is_stuck).filter(|_| WEATHER.get().is_calm()) {
            let id = record.serial.transaction_id();
            let _ = instance.manager.resolve(&id, Resolution::Forget, true);
        }
        if meddling {
            records.extend(world(|world| world.database.records.clone()).into_values());
            records.retain(|r| r.serial.log == instance.log && r.decision == Decision::InDoubt);
            if let Some(record) = records.last() {
                resolve(instance, record, dice::pick(&[Resolution::Commit, Resolution::Rollback]));
            }
        }
    }
}

fn resolve(instance: &Instance, record: &Record, resolution: Resolution) {
    let (process, id) = (instance.process, record.serial.transaction_id());
    if !is_alive(process) {
        return;
    }
    note!("p{process} operator: {resolution:?} {id}");
    let overtaken = world(|world| world.history.fenced) || wire(|wire| wire.repeated_commit);
    wire(|wire| match wire.stories.iter_mut().find(|story| story.ids.contains(&id)) {
        Some(story) if resolution == Resolution::Forget => story.report(overtaken),
        Some(story) => story.broken = true,
        None => fail(format!("the log has a record of {id}, which did no work")),
    });
    let result = instance.manager.resolve(&id, resolution, false);
    note!("p{process} operator: -> {result:?}");
    if result.is_ok() && resolution != Resolution::Forget {
        met(WireEvent::Overruled);
    }
}
