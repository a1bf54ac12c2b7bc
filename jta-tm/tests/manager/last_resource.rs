use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_log::LogErrorKind;
use jta_tck::script::{Answer, BranchState, Method, ScriptedSource};
use jta_tm::{ErrorKind, Resolution, UserTransaction};
use jta_xa::{RecoverySource, ResourceInfo, XaCode, XaResource, XaResult};

use crate::rig::{Mishap, Rig, completion, enlist};

fn last(rig: &Rig, name: &str) -> ScriptedSource {
    rig.add(rig.journal.source(name).with_info(|info| info.with_last_resource(true)))
}

fn rig() -> (Rig, ScriptedSource, ScriptedSource) {
    let rig = Rig::new();
    let (local, a) = (last(&rig, "local"), rig.resource("a"));
    (rig, local, a)
}

#[test]
fn its_commit_is_the_decision_and_the_log_only_learns_where_markers_are() {
    let (rig, local, a) = rig();
    for _ in 0..3 {
        rig.commit(&[&local, &a]).unwrap();
    }
    let order =
        ["a.prepare", "site", "local.commit_with_marker", "a.commit"].map(|call| rig.place(call));
    assert!(order.is_sorted());
    assert_eq!((rig.writes(), local.count(Method::Prepare), local.markers().len()), (1, 0, 3));
    rig.recover_fully();
    assert_eq!((local.markers().len(), local.count(Method::DeleteMarkers)), (0, 1));
}

#[test]
fn it_needs_no_marker_when_the_others_only_read() {
    let (rig, local, a) = rig();
    a.once(Method::Prepare, Answer::read_only());
    rig.commit(&[&local, &a]).unwrap();
    assert_eq!((completion(&local), rig.writes()), ("commit(ONE_PHASE)".into(), 0));
}

#[test]
fn a_refusal_by_anyone_rolls_all_back() {
    let refusals: [fn(&Rig, &ScriptedSource, &ScriptedSource); 4] = [
        |_, local, _| _ = local.once(Method::CommitWithMarker, XaCode::RB_INTEGRITY),
        |_, _, a| _ = a.once(Method::Prepare, XaCode::RB_INTEGRITY),
        |rig, _, _| rig.log.script(&[Some(Mishap::Refused(LogErrorKind::Fenced))]),
        |rig, _, _| rig.log.script(&[Some(Mishap::ReplyLost)]),
    ];
    for refuse in refusals {
        let (rig, local, a) = rig();
        refuse(&rig, &local, &a);
        assert_eq!(rig.commit(&[&local, &a]).unwrap_err().kind(), ErrorKind::Rollback);
        assert_eq!([local.states(), a.states()], [[BranchState::RolledBack]; 2]);
    }
}

#[test]
fn after_a_lost_reply_recovery_follows_the_marker() {
    for restart in [false, true] {
        let fates = [
            (Answer::lost_reply(), BranchState::Committed),
            (XaCode::RM_FAIL.into(), BranchState::RolledBack),
        ];
        for (answer, fate) in fates {
            let (rig, local, a) = rig();
            local.once(Method::CommitWithMarker, answer);
            assert_eq!(rig.commit(&[&local, &a]).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
            assert_eq!(a.states(), [BranchState::Prepared]);
            if restart { rig.restart(&[&local, &a]) } else { rig }.recover_fully();
            assert_eq!((a.states(), local.markers().len()), (vec![fate], 0));
        }
    }
}

/// An address that can be made to lead to another server.
struct Address(Mutex<ScriptedSource>);

impl RecoverySource for Address {
    fn open_resource(&self) -> XaResult<Arc<dyn XaResource>> {
        self.0.lock().unwrap().open_resource()
    }
}

#[test]
fn after_a_lost_reply_the_marker_is_asked_for_even_if_no_scan_shows_the_branch() {
    let rig = Rig::new();
    let (local, a) = (last(&rig, "local"), rig.journal.source("a"));
    let address = Arc::new(Address(Mutex::new(ScriptedSource::new("elsewhere"))));
    rig.tm.register_lazy("a", address.clone()).unwrap();
    local.once(Method::CommitWithMarker, Answer::lost_reply());
    assert_eq!(rig.commit(&[&local, &a]).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    let recovery = rig.tm.drain(Duration::ZERO);
    assert_eq!((recovery.is_drained(), recovery.unfinished.len()), (false, 1), "{recovery:?}");
    *address.0.lock().unwrap() = a.clone();
    rig.recover_fully();
    assert_eq!((a.states(), local.markers().len()), (vec![BranchState::Committed], 0));
}

#[test]
fn nothing_is_rolled_back_until_the_last_resource_itself_has_been_asked() {
    let (rig, local, a) = rig();
    a.once(Method::Commit, XaCode::RM_FAIL);
    assert_eq!(rig.commit(&[&local, &a]).unwrap().pending(), ["a"]);
    let impostor =
        ScriptedSource::new("local").with_markers().with_info(|_| ResourceInfo::new("other"));
    local.set_reachable(false);
    let id = a.in_doubt()[0].transaction_id().unwrap();
    let mut rig = rig;
    for sources in [&[&a][..], &[&a, &impostor], &[&a, &local]] {
        rig = rig.restart(sources);
        let recovery = rig.recover_once();
        assert!(recovery.problems[0].to_string().contains("may hold the decision"), "{recovery:?}");
        let refusal = rig.tm.resolve(&id, Resolution::Rollback, false).unwrap_err();
        assert_eq!(
            (refusal.kind(), a.states()),
            (ErrorKind::IllegalState, vec![BranchState::Prepared])
        );
    }
    local.set_reachable(true);
    rig.recover_fully();
    assert_eq!((a.states(), local.markers().len()), (vec![BranchState::Committed], 0));
}

#[test]
fn markers_that_a_crash_left_behind_are_deleted() {
    let (rig, local, a) = rig();
    rig.commit(&[&local, &a]).unwrap();
    rig.restart(&[&local, &a]).recover_fully();
    assert_eq!(local.markers(), []);
}

#[test]
fn a_second_resource_without_xa_is_refused_when_it_enlists() {
    let (rig, local, a) = rig();
    let second = last(&rig, "second");
    let transaction = rig.begin(&[&local, &a]);
    let error = enlist(&*transaction, &second).unwrap_err();
    assert_eq!((error.kind(), second.trace().len()), (ErrorKind::NotSupported, 0));
    assert!(error.to_string().contains("\"local\""), "{error}");
    rig.tm.commit().unwrap();
}
