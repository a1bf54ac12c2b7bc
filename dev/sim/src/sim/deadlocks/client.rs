//! The applications, which lock rows in any order and retry when they lose.

use std::cell::Cell;
use std::time::Duration;

use jta_api::{AsyncTransactionManager, BoxError, Cause, Error};
use jta_log::Serial;

use super::connection::{Connection, lock};
use super::locks::{Age, Party, Row, SERVERS, locks};
use crate::sim::coverage::Event;
use crate::sim::dice;
use crate::sim::executor::{self, Pid, sleep, spawn};
use crate::sim::world::{count, fail};
use crate::{Attribute, Manager};

/// Far more than any work needs, since it ends up as the oldest.
const RETRIES: u32 = 50;
/// The row in each server that only those who take turns fight for.
const PRIVATE: usize = 9;

#[derive(Clone)]
enum Step {
    Lock(Row),
    Pause(Duration),
    /// Locks these under `RequiresNew`.
    Inner(Vec<Step>),
    /// Has the prepare lock this row, unless the work has enlisted that server already.
    Deferred(Row),
    /// For some seconds, waits for the row during the first or the second half of each period.
    TakeTurns(Row, u32, Duration),
}

pub(super) fn start_all(hosts: &[(Pid, Manager)]) {
    let (servers, rows) = (dice::within(2..=SERVERS.len()), dice::within(1..=2));
    let row = || (dice::within(..servers), dice::within(..rows));
    let mut works = Vec::new();
    for client in 0..dice::within(2..=6) {
        let mut steps = vec![Step::Lock(row()), Step::Pause(dice::up_to(2000))];
        steps.push(match dice::within(..6) {
            0 => Step::Inner(vec![Step::Lock(row())]),
            // Only the timeout would end a cycle of two that are committing.
            1..4 if client == 0 => Step::Deferred(row()),
            _ => Step::Lock(row()),
        });
        steps.extend(dice::one_in(3).then(|| Step::Lock(row())));
        works.push((dice::within(..hosts.len()), dice::up_to(1000), steps));
    }
    if dice::one_in(2) {
        // Each waits for the other again and again, and never at the same time. The two that queue
        // behind them keep the managers looking.
        let period = Duration::from_millis(dice::pick(&[40, 150, 400, 600]));
        for half in 0..2 {
            let (own, other) = ((half, PRIVATE), (1 - half, PRIVATE));
            let turns = Step::TakeTurns(other, half as u32, period);
            let (host, pause) = (half % hosts.len(), Step::Pause(Duration::from_millis(200)));
            works.push((host, Duration::ZERO, vec![Step::Lock(own), pause, turns]));
            works.push((host, Duration::from_millis(150), vec![Step::Lock(other)]));
        }
    }
    locks(|locks| locks.clients = works.len());
    for (host, delay, steps) in works {
        let (process, manager) = hosts[host].clone();
        spawn(process, async move {
            sleep(delay).await;
            let is_nested = steps.iter().any(|step| matches!(step, Step::Inner(_)));
            let is_deadlock =
                |error: &Error| error.cause() == Some(Cause::Deadlock) && error.is_transient();
            match run(&manager, &steps, None).await {
                Err(error) if is_nested && error.downcast_ref().is_some_and(is_deadlock) => {
                    count(Event::DeadlockWithOuter);
                }
                Err(error) => fail(format!("work that only met deadlocks has failed: {error}")),
                Ok(()) => {}
            }
            locks(|locks| locks.clients -= 1);
        });
    }
}

async fn run(manager: &Manager, steps: &[Step], outer: Option<Serial>) -> Result<(), BoxError> {
    let (called, age, last) = (executor::now(), Cell::new(None), Cell::new(None));
    let end_of_try = || last.take().map(|serial| locks(|locks| locks.party(serial).outer = None));
    let result = manager.scope(Attribute::RequiresNew).run_retrying_async(RETRIES, || async {
        if end_of_try().is_some() {
            count(Event::VictimRetried);
        }
        let transaction = manager.async_transaction().ok_or("the work has no transaction")?;
        let serial = Serial::from_transaction_id(&transaction.id()).ok_or("the id is not ours")?;
        let outers = outer.map(|outer| locks(|locks| locks.party(outer).age));
        let own = outers.or(age.get()).unwrap_or(Age(called, executor::now()));
        let process = executor::current();
        let party = Party { process, age: own, outer, committing: false, stopped: false };
        locks(|locks| locks.parties.insert(serial, party));
        age.set(Some(own));
        last.set(Some(serial));

        let enlist = async |server, deferred| match locks(|locks| locks.session(server, serial)) {
            Some(_) => Ok(()),
            None => {
                transaction
                    .enlist_async_resource(SERVERS[server], Connection::open(server, deferred))
                    .await
            }
        };
        for step in steps {
            match *step {
                Step::Lock(row) => {
                    enlist(row.0, None).await?;
                    lock(serial, row, None).await?;
                }
                Step::Pause(span) => sleep(span).await,
                Step::Inner(ref steps) => Box::pin(run(manager, steps, Some(serial))).await?,
                Step::Deferred(row) => enlist(row.0, Some(row.1)).await?,
                Step::TakeTurns(row, half, period) => {
                    enlist(row.0, None).await?;
                    take_turns(serial, row, half, period).await?;
                }
            }
        }
        Ok(())
    });
    let result = result.await;
    end_of_try();
    result
}

async fn take_turns(serial: Serial, row: Row, half: u32, period: Duration) -> Result<(), BoxError> {
    let turns = (0..).map(|turn| period * turn + period / 2 * half);
    for start in turns.take_while(|start| *start < Duration::from_secs(4)) {
        let Some(until_start) = start.checked_sub(executor::now()) else { continue };
        sleep(until_start).await;
        let limit = (start + period * 2 / 5).saturating_sub(executor::now());
        if lock(serial, row, Some(limit)).await? {
            break;
        }
        count(Event::WaitGivenUp);
    }
    Ok(())
}
