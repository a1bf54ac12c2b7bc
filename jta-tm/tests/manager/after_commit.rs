//! The receipt of a scope, and actions that wait for a commit.

use std::time::Duration;

use jta_tck::script::{Answer, Method, ScriptedSource};
use jta_tm::{
    Attribute, Cause, Error, ErrorKind, Result, Status, TransactionManager, UserTransaction,
};
use jta_xa::{Vote, XaCode, XaTerminator, Xid};

use crate::rig::{Rig, enlist};

/// Enlists `sources`, and adds an action that notes what it is given.
fn work(rig: &Rig, sources: &[&ScriptedSource]) -> Result<()> {
    for source in sources {
        enlist(&*rig.tm.transaction().unwrap(), source)?;
    }
    let (tm, journal) = (rig.tm.clone(), rig.journal.clone());
    rig.tm.after_commit(move |receipt| {
        journal.note(&format!("acted {:?} {:?}", receipt.pending(), tm.status()));
    })
}

fn actions(rig: &Rig) -> Vec<String> {
    rig.journal.trace().into_iter().filter(|call| call.starts_with("acted")).collect()
}

#[test]
fn the_receipt_names_the_resource_that_has_yet_to_commit() {
    let rig = Rig::new();
    let (a, b) = rig.pair();
    b.once(Method::Commit, XaCode::RM_FAIL);
    let (value, receipt) = rig.tm.run_with_receipt(|| work(&rig, &[&a, &b]).map(|()| 7)).unwrap();
    assert_eq!((value, receipt.unwrap().pending()), (7, &["b".to_owned()][..]));
    assert_eq!(actions(&rig), [r#"acted ["b"] NoTransaction"#]);
}

#[test]
fn a_joined_scope_has_no_receipt_and_its_action_waits_for_the_outer_commit() {
    for commits in [false, true] {
        let rig = Rig::new();
        let guard = rig.tm.guard().unwrap();
        assert_eq!(rig.tm.run_with_receipt(|| work(&rig, &[])).unwrap(), ((), None));
        assert_eq!(actions(&rig), [""; 0]);
        if commits { guard.commit().map(drop) } else { guard.rollback() }.unwrap();
        assert_eq!(actions(&rig).len(), usize::from(commits));
    }
}

#[test]
fn no_action_runs_after_any_outcome_but_a_commit() {
    for (method, answer, one_phase, kind) in [
        (Method::Prepare, XaCode::RB_ROLLBACK.into(), false, ErrorKind::Rollback),
        (Method::Commit, XaCode::HEUR_RB.into(), false, ErrorKind::HeuristicMixed),
        (Method::Commit, Answer::lost_reply(), true, ErrorKind::OutcomeUnknown),
        // Its synchronizations hear `Committed`.
        (Method::Rollback, XaCode::HEUR_COM.into(), true, ErrorKind::HeuristicCommit),
    ] {
        let rig = Rig::new();
        let (a, b) = rig.pair();
        a.once(method, answer);
        let result = rig.tm.run(|| {
            work(&rig, &[&a, &b][..if one_phase { 1 } else { 2 }])?;
            if method == Method::Rollback { rig.tm.set_rollback_only() } else { Ok(()) }
        });
        assert_eq!((result.unwrap_err().kind(), actions(&rig)), (kind, vec![]));
    }
}

#[test]
fn an_imported_transaction_acts_only_once_its_superior_has_committed() {
    for writes in [false, true] {
        let rig = Rig::new();
        let (a, xid) = (rig.resource("a"), Xid::new(1, b"order", b"").unwrap());
        rig.tm.resume(rig.tm.import(&xid, Duration::ZERO).unwrap()).unwrap();
        work(&rig, &[&a][..usize::from(writes)]).unwrap();
        rig.tm.suspend().unwrap();
        let vote = rig.tm.terminator().prepare(&xid).unwrap();
        assert_eq!((vote == Vote::Commit, actions(&rig)), (writes, vec![]));
        if writes {
            rig.tm.terminator().commit(&xid, false).unwrap();
            assert_eq!(actions(&rig).len(), 1);
        }
    }
}

#[test]
fn an_action_that_panics_stops_neither_the_commit_nor_the_next_action() {
    let rig = Rig::new();
    rig.tm.run(|| rig.tm.after_commit(|_| panic!("no mail")).and(work(&rig, &[]))).unwrap();
    assert_eq!(actions(&rig).len(), 1);
}

#[test]
fn an_action_needs_a_transaction_that_can_commit_and_has_room() {
    let rig = Rig::new();
    let add = || rig.tm.after_commit(drop);
    assert_eq!(add().unwrap_err().kind(), ErrorKind::IllegalState);
    let outside = rig.tm.scope(Attribute::Supports).run_with_receipt(|| Ok::<_, Error>(()));
    assert_eq!(outside.unwrap(), ((), None));
    let _guard = rig.tm.guard().unwrap();
    (0..10_000).try_for_each(|_| add()).unwrap();
    assert_eq!(add().unwrap_err().cause(), Some(Cause::Limit));
    rig.tm.set_rollback_only().unwrap();
    assert_eq!(
        (add().unwrap_err().kind(), rig.tm.status()),
        (ErrorKind::Rollback, Status::MarkedRollback)
    );
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn an_async_action_runs_outside_the_transaction_and_survives_its_task() {
    use tokio::sync::oneshot;

    let rig = Rig::new();
    let tm = rig.tm.clone();
    assert!(tm.run_with_receipt_async(async { work(&rig, &[]) }).await.unwrap().1.is_some());
    assert_eq!(actions(&rig), ["acted [] NoTransaction"]);

    let (began, has_begun) = oneshot::channel();
    let ((go, may_go), (ended, has_ended)) = (oneshot::channel(), oneshot::channel());
    let action = move |_| async move {
        began.send(()).unwrap();
        may_go.await.unwrap();
        ended.send(tm.status()).unwrap();
    };
    tokio::select! {
        _ = rig.tm.run_async(async { rig.tm.after_commit_async(action) }) => unreachable!(),
        begun = has_begun => begun.unwrap(),
    }
    go.send(()).unwrap();
    assert_eq!(has_ended.await, Ok(Status::NoTransaction));
}
