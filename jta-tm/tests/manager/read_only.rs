//! Transactions that are read-only or have an isolation level.

use std::sync::Arc;

use jta_pool::Pool;
use jta_tck::script::{Answer, Method, ScriptedSource};
use jta_tm::{
    Attribute, BoxError, Characteristics, Error, ErrorKind, IsolationLevel, Status,
    TransactionManager, UserTransaction,
};
use jta_xa::{Flags, ResourceInfo, Vote, XaCode, XaResource, XaResult, Xid};

use crate::rig::{Noting, Rig, at_fault, completion, enlist};

fn begin_read_only(rig: &Rig, sources: &[&ScriptedSource]) {
    rig.tm.begin_with(Characteristics::READ_ONLY).unwrap();
    for source in sources {
        enlist(&*rig.tm.transaction().unwrap(), source).unwrap();
    }
}

#[test]
fn a_read_only_transaction_is_never_prepared_or_logged_even_with_two_last_resources() {
    let rig = Rig::new();
    let last = |name| rig.journal.source(name).with_info(|info| info.with_last_resource(true));
    let sources = [rig.resource("a"), rig.resource("b"), rig.add(last("c")), rig.add(last("d"))];
    begin_read_only(&rig, &sources.each_ref());
    assert!(rig.tm.is_read_only());
    rig.tm.transaction().unwrap().register_synchronization(Noting::new(&rig, "s")).unwrap();
    rig.tm.commit().unwrap();

    for source in &sources {
        assert_eq!(completion(source), "commit(ONE_PHASE)");
    }
    rig.place("s after Committed");
    assert_eq!(rig.writes(), 0);
    rig.begin(&[]);
    assert!(!rig.tm.is_read_only(), "it was declared for one transaction");
}

#[test]
fn a_read_only_transaction_that_fails_to_end_has_rolled_back_and_is_never_in_doubt() {
    for (answer, transient) in
        [(Answer::lost_reply(), false), (Answer::fail(XaCode::RB_TRANSIENT), true)]
    {
        let rig = Rig::new();
        let (a, b) = rig.pair();
        b.once(Method::Commit, answer);
        begin_read_only(&rig, &[&a, &b]);
        let error = rig.tm.commit().unwrap_err();
        assert_eq!((error.kind(), error.is_transient()), (ErrorKind::Rollback, transient));
        assert_eq!((at_fault(&error), rig.writes()), (vec!["b"], 0));
    }
}

#[test]
fn what_a_scope_declares_reaches_every_branch_and_those_of_a_subordinate() {
    let (rig, below) = (Rig::new(), Rig::new());
    let near = Pool::new(&rig.tm, "near", ScriptedSource::new("near")).unwrap();
    let far = Pool::new(&below.tm, "far", ScriptedSource::new("far")).unwrap();
    let peer = Pool::new(&rig.tm, "peer", below.tm.subordinate()).unwrap();
    let level = IsolationLevel::Serializable;
    let declared = Characteristics::READ_ONLY.with_isolation_level(level);
    let scope = rig.tm.scope(Attribute::Required).read_only().isolation_level(level);
    let work = || {
        assert_eq!(near.get()?.characteristics(), declared);
        assert_eq!(peer.get()?.run(|| far.get().map(|it| it.characteristics()))?, declared);
        Ok::<_, BoxError>(())
    };
    scope.run(work).unwrap();
    assert_eq!(rig.writes() + below.writes(), 0);
}

/// A resource of the last release, which knows nothing of characteristics.
struct Plain(ResourceInfo);

impl XaResource for Plain {
    fn info(&self) -> &ResourceInfo {
        &self.0
    }

    fn start(&self, _: &Xid, _: Flags) -> XaResult<()> {
        panic!("it was started without what it must enforce")
    }

    fn end(&self, _: &Xid, _: Flags) -> XaResult<()> {
        Ok(())
    }

    fn prepare(&self, _: &Xid) -> XaResult<Vote> {
        Ok(Vote::Commit)
    }

    fn commit(&self, _: &Xid, _: bool) -> XaResult<()> {
        Ok(())
    }

    fn rollback(&self, _: &Xid) -> XaResult<()> {
        Ok(())
    }

    fn forget(&self, _: &Xid) -> XaResult<()> {
        Ok(())
    }

    fn recover(&self, _: Flags) -> XaResult<Vec<Xid>> {
        Ok(Vec::new())
    }
}

#[test]
fn a_resource_that_cannot_enforce_what_is_declared_is_refused_by_name() {
    let rig = Rig::new();
    rig.tm.register_unrecoverable("plain").unwrap();
    let level = Characteristics::default().with_isolation_level(IsolationLevel::ReadCommitted);
    for declared in [Characteristics::READ_ONLY, level] {
        let guard = rig.tm.guard_with(declared).unwrap();
        let plain = Arc::new(Plain(ResourceInfo::new("plain")));
        let error = guard.enlist_resource("plain", plain).unwrap_err();
        assert_eq!((error.kind(), at_fault(&error)), (ErrorKind::NotSupported, vec!["plain"]));
        assert!(error.to_string().contains(&format!("cannot enforce {declared}")), "{error}");
        assert_eq!(guard.status(), Status::MarkedRollback);
    }
}

#[test]
fn work_never_runs_without_what_it_has_declared() {
    use Attribute::{Mandatory, Never, NotSupported, Required, RequiresNew, Supports};
    let tm = Rig::new().tm;
    let read_only = |attribute| tm.scope(attribute).read_only();
    let serializable = tm.scope(Required).isolation_level(IsolationLevel::Serializable);
    let run = |scope: jta_tm::Scope<'_>| {
        scope.run(|| Ok::<_, Error>(tm.is_read_only())).map_err(|error| error.kind())
    };
    for attribute in [Supports, NotSupported, Never, Mandatory] {
        assert_eq!(run(read_only(attribute)), Err(ErrorKind::TransactionRequired));
    }

    let guard = tm.guard().unwrap();
    assert_eq!(run(read_only(Required)), Err(ErrorKind::InvalidTransaction));
    assert_eq!(run(serializable), Err(ErrorKind::InvalidTransaction));
    assert_eq!(run(read_only(RequiresNew)), Ok(true));
    guard.commit().unwrap();

    let _guard = tm.guard_with(Characteristics::READ_ONLY).unwrap();
    assert_eq!(run(read_only(Mandatory)), Ok(true));
    assert_eq!(run(tm.scope(Required)), Ok(true));
    assert_eq!(run(tm.scope(RequiresNew)), Ok(false));
    assert_eq!(run(serializable), Err(ErrorKind::InvalidTransaction));
}
