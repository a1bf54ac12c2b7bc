//! The operator, who is shown damage and clears it, and who sometimes meddles. Nothing here uses
//! `force`, so none of it may split a transaction without a report.

use std::time::Duration;

use jta_log::{BranchState, Decision, Record};
use jta_xa::TransactionId;

use super::coverage::Event;
use super::dice;
use super::executor::{is_alive, sleep};
use super::node::Host;
use super::world::{WEATHER, count, note, world};
use crate::Resolution;

pub(super) async fn attend(host: Host) {
    let meddler = dice::one_in(4);
    loop {
        let meddling = meddler && !WEATHER.get().is_calm();
        sleep(dice::up_to(100) + Duration::from_millis(if meddling { 2 } else { 50 })).await;
        for record in host.manager.unfinished() {
            review(&host, &record, meddling).await;
        }
        if meddling {
            meddle(&host).await;
            if dice::one_in(16) {
                let _ = host.manager.recover_async(Duration::ZERO).await;
            }
        }
    }
}

async fn review(host: &Host, record: &Record, meddling: bool) {
    let id = record.serial.transaction_id();
    let damaged = record.branches.iter().any(|b| matches!(b.state, BranchState::Damaged(_)));
    if !is_alive(host.process) {
        return;
    }
    // A subordinate's damage must reach its superior, whose operator then clears both.
    if damaged && record.superior.is_none() {
        world(|world| world.history.find(&id).map(|story| story.reported = true));
        if resolve(host, id, Resolution::Forget).await {
            count(Event::OperatorForgot);
        }
    } else if record.decision == Decision::InDoubt && meddling {
        let resolution = either_way();
        world(|world| {
            if let Some(story) = world.history.find(&id) {
                story.overruled = true;
                story.ordered_to_commit |= resolution == Resolution::Commit;
            }
        });
        if resolve(host, id, resolution).await {
            count(Event::SubordinateOverruled);
        }
    }
}

/// Orders any outcome for any transaction, and leaves it to the manager to refuse.
async fn meddle(host: &Host) {
    let id = world(|world| {
        let stories = &world.history.stories;
        let recent = stories.len().checked_sub(dice::within(1..=3))?;
        Some(stories[recent].ids[0])
    });
    if let Some(id) = id {
        let done = resolve(host, id, either_way()).await;
        count(if done { Event::OperatorDecided } else { Event::OperatorRefused });
    }
}

fn either_way() -> Resolution {
    dice::pick(&[Resolution::Commit, Resolution::Rollback])
}

async fn resolve(host: &Host, id: TransactionId, resolution: Resolution) -> bool {
    note!("p{} operator: {resolution:?} {id}", host.process);
    let result = host.manager.coordinator().resolve(&id, resolution, false).await;
    note!("p{} operator: -> {result:?}", host.process);
    result.is_ok()
}
