//! Lost requests, lost replies and silence, between the adapter and a real broker.

use std::thread;

use jta_activemq::{ActiveMqConnection, ActiveMqSource, Error, Message};
use jta_servers::{ActiveMq, Fault, PATIENCE, Proxy, Trap, wait_until};
use jta_xa::{Flags, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::broker::*;

const PREPARE: u8 = 1;
const COMMIT_ONE_PHASE: u8 = 2;
const COMMIT: u8 = 3;

/// A branch that has moved a message from one queue to another and ended, through a proxy.
struct Scene {
    proxy: Proxy,
    worker: ActiveMqConnection,
    other: ActiveMqConnection,
    xid: Xid,
    input: String,
    output: String,
}

impl Scene {
    fn new() -> Self {
        let proxy = Proxy::start(ActiveMq::shared().port());
        let (worker, other) = (connect_to(proxy.port(), ""), connect());
        let (input, output) = (queue_of(&other, &["m"]), fresh_queue());
        let xid = ended(&worker, |client| client.send(&output, &take(client, &input)).unwrap());
        Self { proxy, worker, other, xid, input, output }
    }

    /// A transaction command ends with the XID and the verb.
    fn trap(&self, verb: u8, fault: Fault) -> Trap {
        let qualifier_and_verb = [1, 0, 0, 0, 1, b'b', verb];
        let pattern = [self.xid.global_transaction_id(), &qualifier_and_verb].concat();
        self.proxy.trap(pattern, fault)
    }

    #[track_caller]
    fn assert_moved(&self, moved: bool) {
        let (full, empty) =
            if moved { (&self.output, &self.input) } else { (&self.input, &self.output) };
        assert_eq!(take(&client(&self.other), full).as_text(), Some("m"));
        assert!(drain(&self.other, empty).is_empty() && !is_listed(&self.other, &self.xid));
    }
}

#[test]
fn a_connection_lost_before_the_vote_is_a_certain_rollback() {
    for one_phase in [false, true] {
        let scene = Scene::new();
        scene.proxy.cut();
        let answer = match one_phase {
            true => scene.worker.commit(&scene.xid, true),
            false => scene.worker.prepare(&scene.xid).map(drop),
        };
        assert_eq!(code(answer), XaCode::RB_COMM_FAIL);
        assert!(!scene.worker.is_reusable());
        scene.assert_moved(false);
    }
}

#[test]
fn an_xid_used_again_before_the_broker_has_noticed_a_hang_up_inherits_no_work() {
    let Scene { proxy, worker, other, xid, input, output } = Scene::new();
    proxy.stall();
    drop(worker);
    other.start(&xid, Flags::NONE).unwrap();
    send(&client(&other), &output, "new");
    other.end(&xid, Flags::SUCCESS).unwrap();
    proxy.restore();
    // The old consumer has gone once its message is back.
    assert_eq!(take(&client(&other), &input).as_text(), Some("m"));
    other.commit(&xid, true).unwrap();
    assert_eq!(drain(&other, &output), ["new"]);
}

#[test]
fn a_lost_one_phase_commit_is_unknown_whether_or_not_it_arrived() {
    for (fault, arrived) in [(Fault::DropRequest, false), (Fault::DropReply, true)] {
        let scene = Scene::new();
        let _trap = scene.trap(COMMIT_ONE_PHASE, fault);
        assert_eq!(code(scene.worker.commit(&scene.xid, true)), XaCode::RM_FAIL);
        scene.assert_moved(arrived);
    }
}

#[test]
fn after_a_lost_vote_the_dead_connection_does_not_claim_a_rollback() {
    let scene = Scene::new();
    let _trap = scene.trap(PREPARE, Fault::DropReply);
    assert_eq!(code(scene.worker.prepare(&scene.xid)), XaCode::RM_FAIL);
    assert_eq!(code(scene.worker.rollback(&scene.xid)), XaCode::RM_FAIL);
    assert!(is_listed(&scene.other, &scene.xid));
    scene.other.rollback(&scene.xid).unwrap();
    scene.assert_moved(false);
}

#[test]
fn a_lost_commit_is_repeated_on_another_connection() {
    for (fault, again) in [(Fault::DropRequest, Ok(())), (Fault::DropReply, Err(XaCode::NOTA))] {
        let scene = Scene::new();
        scene.worker.prepare(&scene.xid).unwrap();
        let _trap = scene.trap(COMMIT, fault);
        assert_eq!(code(scene.worker.commit(&scene.xid, false)), XaCode::RM_FAIL);
        assert_eq!(scene.other.commit(&scene.xid, false).map_err(|error| error.code()), again);
        scene.assert_moved(true);
    }
}

#[test]
fn an_interrupt_stops_a_prepare_and_a_scan_finds_it_when_it_lands_late() {
    let scene = Scene::new();
    let trap = scene.trap(PREPARE, Fault::HoldRequest);
    thread::scope(|threads| {
        let vote = threads.spawn(|| scene.worker.prepare(&scene.xid));
        trap.wait();
        scene.worker.interrupt(&scene.xid).unwrap();
        assert_eq!(code(vote.join().unwrap()), XaCode::RM_FAIL);
    });
    trap.release();
    wait_until("the prepare lands", || is_listed(&scene.other, &scene.xid));
    scene.other.rollback(&scene.xid).unwrap();
    scene.assert_moved(false);
}

#[test]
fn a_branch_with_a_send_under_way_does_not_commit() {
    let scene = Scene::new();
    scene.worker.start(&scene.xid, Flags::JOIN).unwrap();
    let in_branch = client(&scene.worker);
    let trap = scene.proxy.trap("slow send", Fault::HoldReply);
    thread::scope(|threads| {
        let sent = threads.spawn(|| in_branch.send(&scene.output, &Message::text("slow send")));
        trap.wait();
        scene.worker.end(&scene.xid, Flags::SUCCESS).unwrap();
        assert_eq!(code(scene.worker.commit(&scene.xid, true)), XaCode::RB_ROLLBACK);
        assert!(sent.join().unwrap().is_err());
    });
    trap.release();
    scene.assert_moved(false);
}

#[test]
fn silence_fails_a_receive_that_would_wait_much_longer() {
    let proxy = Proxy::start(ActiveMq::shared().port());
    let source = ActiveMqSource::new(url(proxy.port(), "timeout_ms=500")).unwrap();
    let mut connection = None;
    wait_until("it connects within so short a timeout", || {
        connection = source.connect().ok();
        connection.is_some()
    });
    let connection = connection.unwrap();
    let error = thread::scope(|threads| {
        let before = proxy.requests();
        let waiting = threads.spawn(|| client(&connection).receive(&fresh_queue(), PATIENCE));
        wait_until("it has pulled", || proxy.requests() >= before + 3 || waiting.is_finished());
        proxy.stall();
        waiting.join().unwrap().unwrap_err()
    });
    assert!(matches!(error, Error::Connection(_)), "{error}");
    assert_eq!(code(connection.ping()), XaCode::RM_FAIL);
    assert_eq!(code(source.connect()), XaCode::RM_FAIL);
}
