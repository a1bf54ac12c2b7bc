//! Nested scopes, on the embedded store and on a resource whose savepoints fail on demand.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jta_pool::Pool;
use jta_redb::RedbSource;
use jta_tck::script::Journal;
use jta_tm::{
    Attribute, BoxError, Cause, Error, ErrorKind, Status, TransactionManager, UserTransaction,
};
use jta_xa::{Flags, ResourceInfo, Savepoints, Vote, XaCode, XaResource, XaResult, Xid};
use tempfile::TempDir;

use crate::rig::{Noting, Rig, at_fault, enlist, wait_until};

pub(crate) type Outcome = Result<(), BoxError>;

pub(crate) struct Shop {
    pub(crate) rig: Rig,
    pool: Pool<RedbSource>,
    _folder: TempDir,
}

impl Shop {
    pub(crate) fn new() -> Self {
        let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
        let source = RedbSource::open(folder.path().join("shop.redb")).unwrap();
        Self { pool: Pool::new(&rig.tm, "shop", source).unwrap(), rig, _folder: folder }
    }

    pub(crate) fn put(&self, key: &str) -> Outcome {
        Ok(self.pool.get()?.put(key, "")?)
    }

    /// Writes, and then fails.
    pub(crate) fn spoil(&self, key: &str) -> Outcome {
        self.put(key).and(Err("out of stock".into()))
    }

    pub(crate) fn keys(&self) -> String {
        let pairs = self.pool.get().unwrap().scan("").unwrap();
        pairs.into_iter().map(|(key, _)| String::from_utf8(key).unwrap()).collect()
    }

    fn nested(&self, work: impl FnOnce() -> Outcome) -> Outcome {
        self.rig.tm.scope(Attribute::Nested).run(work)
    }
}

#[track_caller]
pub(crate) fn failure(result: Outcome, kind: ErrorKind, words: &str) -> Error {
    let error: Error = *result.unwrap_err().downcast().unwrap();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    error
}

#[test]
fn each_level_keeps_or_undoes_its_own_work() {
    let shop = Shop::new();
    let work = || {
        // The store is first enlisted two levels down.
        let first = shop.nested(|| shop.nested(|| shop.put("x")).and(shop.spoil("y")));
        assert_eq!(first.unwrap_err().to_string(), "out of stock");
        shop.put("a")?;
        shop.nested(|| {
            shop.put("b")?;
            shop.nested(|| shop.spoil("z")).unwrap_err();
            shop.nested(|| shop.put("c"))
        })?;
        catch_unwind(AssertUnwindSafe(|| shop.nested(|| shop.put("p").map(|()| panic!("lost")))))
            .unwrap_err();
        shop.put("d")
    };
    shop.rig.tm.run(work).unwrap();
    assert_eq!(shop.keys(), "abcd");

    shop.rig.tm.run(|| shop.nested(|| shop.put("e")).and(shop.spoil("f"))).unwrap_err();
    shop.nested(|| shop.put("g")).unwrap();
    assert_eq!(shop.keys(), "abcdg", "it shares its caller's fate, or begins a transaction");
}

#[test]
fn the_store_gets_back_the_values_that_the_undone_work_replaced() {
    let shop = Shop::new();
    shop.pool.get().unwrap().put("old", "0").unwrap();
    let work = || -> Outcome {
        let store = shop.pool.get()?;
        store.put("new", "1")?;
        let change = |value| {
            store.put("new", value)?;
            Ok(store.delete("old")?)
        };
        shop.nested(|| change("2").and(shop.nested(|| change("3"))).and(shop.spoil("z")))
            .unwrap_err();
        Ok(())
    };
    shop.rig.tm.run(work).unwrap();
    let pairs = shop.pool.get().unwrap().scan("").unwrap();
    assert_eq!(pairs, [(b"new".into(), b"1".into()), (b"old".into(), b"0".into())]);
}

#[test]
fn a_mark_from_inside_undoes_only_the_nested_scope() {
    let shop = Shop::new();
    let tm = &shop.rig.tm;
    let work = || {
        let marked = shop.nested(|| {
            shop.put("x")?;
            tm.set_rollback_only()?;
            assert_eq!(tm.status(), Status::MarkedRollback);
            Ok(())
        });
        failure(marked, ErrorKind::Rollback, "the transaction goes on");
        assert_eq!(tm.status(), Status::Active);
        let swallowed = shop.nested(|| tm.run(|| shop.spoil("y")).or(Ok(())));
        failure(swallowed, ErrorKind::Rollback, "work that joined it");
        shop.put("a")
    };
    tm.run(work).unwrap();
    assert_eq!(shop.keys(), "a");
}

#[test]
fn a_mark_from_outside_or_a_timeout_is_not_lifted() {
    let shop = Shop::new();
    let tm = &shop.rig.tm;
    let watched = tm.run(|| {
        let transaction = tm.transaction().unwrap();
        let inner = shop.nested(|| {
            tm.set_rollback_only()?;
            Ok(std::thread::spawn(move || transaction.set_rollback_only()).join().unwrap()?)
        });
        failure(inner, ErrorKind::Rollback, "can only roll back");
        Ok(())
    });
    failure(watched, ErrorKind::Rollback, "marked for rollback");

    let late = tm.scope(Attribute::Required).timeout(Duration::from_millis(200)).run(|| {
        let inner = shop.nested(|| {
            tm.set_rollback_only()?;
            wait_until("it has timed out", || tm.status() == Status::RolledBack);
            Err("too slow".into())
        });
        inner.map_err(|error| assert!(error.to_string().contains("timed out"))).or(Ok(()))
    });
    assert_eq!(failure(late, ErrorKind::Rollback, "").cause(), Some(Cause::Timeout));
}

#[test]
fn a_transaction_that_a_pool_makes_lose_inside_a_scope_loses_as_a_whole() {
    for loses_inside in [false, true] {
        let shop = Shop::new();
        let tm = &shop.rig.tm;
        let lose = |now| {
            let conflict = Error::new(ErrorKind::Rollback, "the pool is deadlocked");
            if now {
                tm.note_conflict(&tm.transaction().unwrap().id(), &conflict);
            }
        };
        let result = tm.run(|| {
            lose(!loses_inside);
            let _ = shop.nested(|| {
                lose(loses_inside);
                Ok(tm.set_rollback_only()?)
            });
            Ok::<_, Error>(())
        });
        assert_eq!(result.is_err_and(|error| error.is_transient()), loses_inside);
    }
}

#[test]
fn a_resource_without_savepoints_is_refused_by_name_before_any_work() {
    let shop = Shop::new();
    let (tm, queue) = (&shop.rig.tm, shop.rig.resource("queue"));
    let send = || Ok(enlist(&*tm.transaction().unwrap(), &queue).map(drop)?);
    let work = || {
        let refused = shop.nested(|| shop.put("x").and_then(|()| send()));
        assert_eq!(at_fault(&failure(refused, ErrorKind::NotSupported, "\"queue\"")), ["queue"]);
        assert_eq!(queue.trace(), [""; 0]);
        send()?;
        failure(shop.nested(|| unreachable!()), ErrorKind::NotSupported, "\"queue\"");
        shop.put("a")
    };
    tm.run(work).unwrap();
    assert_eq!(shop.keys(), "a");
}

#[test]
fn callbacks_and_actions_go_with_the_work_that_registered_them() {
    let shop = Shop::new();
    let Rig { tm, journal, .. } = &shop.rig;
    let register = |name: &'static str| -> Outcome {
        tm.transaction().unwrap().register_synchronization(Noting::new(&shop.rig, name))?;
        let journal = journal.clone();
        Ok(tm.after_commit(move |_| journal.note(&format!("{name} acts")))?)
    };
    let work = || {
        shop.nested(|| register("kept"))?;
        let undone = shop.nested(|| {
            let transaction = tm.transaction().unwrap();
            transaction.register_interposed_synchronization(Noting::new(&shop.rig, "pool"))?;
            shop.nested(|| register("undone")).and(Err("out of stock".into()))
        });
        undone.unwrap_err();
        Outcome::Ok(())
    };
    tm.run(work).unwrap();
    assert_eq!(
        journal.trace().join(", "),
        "undone after RolledBack, kept before, pool before, pool after Committed, \
         kept after Committed, kept acts"
    );
}

#[test]
fn a_scope_is_not_undone_together_with_another_threads_work() {
    for fails in [false, true] {
        let shop = Shop::new();
        let tm = &shop.rig.tm;
        let result = tm.run(|| {
            let transaction = tm.transaction().unwrap();
            let _ = shop.nested(|| {
                let other = || tm.resume(transaction).map(|()| shop.put("b").unwrap());
                std::thread::scope(|scope| scope.spawn(other).join().unwrap())?;
                if fails { shop.spoil("a") } else { shop.put("a") }
            });
            Ok(())
        });
        assert_eq!(shop.keys(), if fails { "" } else { "ab" });
        if fails {
            failure(result, ErrorKind::Rollback, "other work went on");
        }
    }
}

#[test]
fn scopes_nest_64_deep() {
    fn descend(shop: &Shop, depth: u32) -> Outcome {
        if depth == 0 { shop.put("a") } else { shop.nested(|| descend(shop, depth - 1)) }
    }

    let shop = Shop::new();
    let work = || {
        let error = failure(descend(&shop, 65), ErrorKind::System, "64 deep");
        assert_eq!(error.cause(), Some(Cause::Limit));
        descend(&shop, 64)
    };
    shop.rig.tm.run(work).unwrap();
    assert_eq!(shop.keys(), "a");
}

/// Notes its savepoint calls, and fails the one that it is told to.
struct Brittle {
    info: ResourceInfo,
    journal: Journal,
    fails: Mutex<Option<(&'static str, XaCode)>>,
}

impl Brittle {
    fn enlist(rig: &Rig, name: &str, fails: Option<(&'static str, XaCode)>) -> Outcome {
        let _ = rig.tm.register_unrecoverable(name);
        let (info, journal) = (ResourceInfo::new(name), rig.journal.clone());
        let resource = Arc::new(Self { info, journal, fails: Mutex::new(fails) });
        Ok(rig.tm.transaction().unwrap().enlist_resource(name, resource)?)
    }

    fn call(&self, call: &str, savepoint: u32) -> XaResult<()> {
        self.journal.note(&format!("{} {call} {savepoint}", self.info.identity()));
        let failure = self.fails.lock().unwrap().take_if(|(failing, _)| *failing == call);
        failure.map_or(Ok(()), |(_, code)| Err(code.into()))
    }
}

macro_rules! succeeds {
    ($($method:ident($($argument:ty),*) -> $output:ty = $value:expr;)*) => {$(
        fn $method(&self, $(_: $argument),*) -> XaResult<$output> {
            Ok($value)
        }
    )*};
}

impl XaResource for Brittle {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    succeeds! {
        start(&Xid, Flags) -> () = ();
        end(&Xid, Flags) -> () = ();
        prepare(&Xid) -> Vote = Vote::ReadOnly;
        commit(&Xid, bool) -> () = ();
        rollback(&Xid) -> () = ();
        forget(&Xid) -> () = ();
        recover(Flags) -> Vec<Xid> = Vec::new();
    }

    fn savepoints(&self) -> Option<&dyn Savepoints> {
        Some(self)
    }
}

impl Savepoints for Brittle {
    fn set_savepoint(&self, _: &Xid, savepoint: u32) -> XaResult<()> {
        self.call("set", savepoint)
    }

    fn release_savepoint(&self, _: &Xid, savepoint: u32) -> XaResult<()> {
        self.call("release", savepoint)
    }

    fn rollback_to_savepoint(&self, _: &Xid, savepoint: u32) -> XaResult<()> {
        self.call("undo", savepoint)
    }
}

#[test]
fn a_savepoint_call_that_fails_rolls_the_whole_transaction_back() {
    for (call, code, enlisted_inside) in [
        ("set", XaCode::RM_FAIL, false),
        ("set", XaCode::RM_ERR, true),
        ("release", XaCode::RM_ERR, false),
        ("undo", XaCode::RM_ERR, true),
        ("undo", XaCode::RB_DEADLOCK, false),
    ] {
        let shop = Shop::new();
        let enlist = |now| match now {
            true => Brittle::enlist(&shop.rig, "b", Some((call, code))),
            false => Ok(()),
        };
        let result = shop.rig.tm.run(|| {
            shop.put("a")?;
            enlist(!enlisted_inside)?;
            let inner = shop.nested(|| {
                let _ = enlist(enlisted_inside);
                if call == "undo" { shop.spoil("x") } else { shop.put("x") }
            });
            failure(inner, ErrorKind::Rollback, "savepoint");
            Ok(())
        });
        let error = failure(result, ErrorKind::Rollback, "savepoint");
        assert_eq!((at_fault(&error), error.is_transient()), (vec!["b"], code.is_transient()));
        assert_eq!(shop.keys(), "", "{call} {code}");
    }
}

#[test]
fn a_savepoint_that_is_refused_without_effect_fails_only_its_scope() {
    let shop = Shop::new();
    let work = || {
        Brittle::enlist(&shop.rig, "a", None)?;
        Brittle::enlist(&shop.rig, "b", Some(("set", XaCode::PROTO)))?;
        failure(shop.nested(|| unreachable!()), ErrorKind::System, "resource \"b\"");
        shop.nested(|| shop.spoil("x")).or(Outcome::Ok(()))
    };
    shop.rig.tm.run(work).unwrap();
    assert_eq!(
        shop.rig.journal.trace().join(", "),
        "a set 1, b set 1, a release 1, a set 2, b set 2, a undo 2, b undo 2"
    );
}
