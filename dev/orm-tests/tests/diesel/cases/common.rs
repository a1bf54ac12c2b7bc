//! What holds for every client.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

use diesel::connection::InstrumentationEvent;
use diesel::result::DatabaseErrorKind::{
    ClosedConnection, SerializationFailure, UniqueViolation, Unknown,
};
use diesel::result::Error::{NotFound, RollbackTransaction};
use diesel::{insert_into, sql_query, update};
use jta_diesel::IsolationLevel;
use jta_tm::Attribute::Nested;

use super::of_the_server::{SLEEP, STRICT_SNAPSHOT, TIME_ZONE};
use super::*;

macro_rules! add {
    ($conn:expr, $id:expr) => {
        wait!(insert_into(item::table).values(Item::new($id, "new")).execute($conn))
    };
}

#[allow(unused_imports, reason = "only the cases of PostgreSQL use it")]
pub(super) use add;

#[test]
fn queries_and_derives_work_in_a_global_transaction() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            let items = [Item::new(1, "it's ß 🦀"), Item { id: 2, name: None }];
            assert_eq!(wait!(insert_into(item::table).values(&items).execute(conn))?, 2);
            assert_eq!(
                wait!(item::table.select(Item::as_select()).order(item::id).load(conn))?,
                items
            );
            let named = sql_query("SELECT name, id FROM item ORDER BY id");
            assert_eq!(wait!(named.load::<Item>(conn))?, items);
            assert_eq!(wait!(item::table.find(3).first::<Item>(conn)).optional()?, None);

            let changed = Item::new(2, "two");
            assert_eq!(wait!((&changed).save_changes::<Item>(conn))?, changed);
            let unchanged = update(item::table.find(2)).set(item::name.eq("two"));
            assert_eq!(wait!(unchanged.execute(conn))?, 1, "a row that matches counts");
            assert_eq!(ids(&database), "");
            Ok(())
        })?;
        assert_eq!(ids(&database), "1 2");
        fails(wait!(Client::establish(&database.url())), "borrow it from a pool");
        Ok(())
    });
}

/// Keeps 1, 3 and 4.
macro_rules! nest {
    ($conn:expr) => {{
        let conn = $conn;
        wait!(conn.transaction(work!(|conn| {
            add!(conn, 1)?;
            let duplicate = wait!(conn.transaction(work!(|conn| {
                add!(conn, 2)?;
                add!(conn, 1)
            })));
            assert_eq!(kind(&duplicate), Some(UniqueViolation));
            wait!(conn.transaction(work!(|conn| { add!(conn, 3) })))
        })))?;
        let undone = wait!(conn.transaction(work!(|conn| {
            wait!(conn.transaction(work!(|conn| { add!(conn, 5) })))?;
            Err::<(), _>(NotFound)
        })));
        assert_eq!(undone, Err(NotFound));
        add!(conn, 4)?;
    }};
}

#[test]
fn transaction_is_a_savepoint_inside_a_global_one_and_a_plain_one_outside() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        for commits in [false, true] {
            let outcome = global!(tm, {
                nest!(&mut wait!(pool.get())?);
                assert_eq!(ids(&database), "");
                if commits { Ok(()) } else { Err("no".into()) }
            });
            assert_eq!(outcome.is_ok(), commits, "{outcome:?}");
        }
        assert_eq!(ids(&database), "1 3 4");
        database.sql("DELETE FROM item");
        nest!(&mut wait!(pool.get())?);
        assert_eq!(ids(&database), "1 3 4");
        Ok(())
    });
}

#[test]
fn transaction_and_a_nested_scope_nest_in_either_order() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            let undone = global!(tm.scope(Nested), {
                wait!(conn.transaction(work!(|conn| { add!(conn, 1) })))?;
                Err("no".into())
            });
            fails(undone, "no");
            for (id, keeps) in [(10, true), (20, false)] {
                let outer = wait!(conn.transaction(work!(|conn| {
                    add!(conn, id)?;
                    let failed = global!(tm.scope(Nested), {
                        add!(conn, id + 1)?;
                        Ok(add!(conn, id).map(drop)?)
                    });
                    let kept = global!(tm.scope(Nested), { Ok(add!(conn, id + 2).map(drop)?) });
                    assert!(failed.is_err() && kept.is_ok(), "{kept:?}");
                    if keeps { Ok(()) } else { Err(RollbackTransaction) }
                })));
                assert_eq!(outer.is_ok(), keeps);
            }
            Ok(())
        })?;
        assert_eq!(ids(&database), "10 12");
        Ok(())
    });
}

#[test]
fn a_stray_commit_is_refused_and_a_client_is_useless_after_its_transaction() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        let mut kept = None;
        let outcome = global!(tm, {
            let conn = kept.insert(wait!(pool.get())?);
            wait!(conn.transaction(work!(|conn| {
                add!(conn, 1)?;
                fails(wait!(conn.batch_execute("COMMIT")), "COMMIT is not allowed");
                fails(wait!(sql_query("COMMIT").execute(conn)), "COMMIT is not allowed");
                Ok(())
            })))?;
            fails(wait!(conn.batch_execute("BEGIN")), "BEGIN is not allowed");
            Err("no".into())
        });
        fails(outcome, "no");
        let conn = kept.as_mut().unwrap();
        assert!(add!(conn, 2).is_err());
        assert!(wait!(conn.transaction(work!(|conn| { add!(conn, 3) }))).is_err());
        assert_eq!(ids(&database), "");
        Ok(())
    });
}

#[test]
fn a_transaction_that_is_left_open_never_commits() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool =
            wait!(Pool::builder().max_size(1).build(&tm, "a", Source::new(database.url())?))?;
        let outcome = global!(tm, {
            let conn = &mut wait!(pool.get())?;
            wait!(AnsiTransactionManager::begin_transaction(conn))?;
            add!(conn, 1)?;
            Ok(())
        });
        fails(outcome, "neither committed nor rolled back");

        let mut conn = wait!(pool.get())?;
        wait!(AnsiTransactionManager::begin_transaction(&mut conn))?;
        add!(&mut conn, 2)?;
        drop(conn);
        add!(&mut wait!(pool.get())?, 3)?;
        assert_eq!(ids(&database), "3");
        Ok(())
    });
}

#[test]
fn undoing_one_clients_transaction_never_loses_anothers_work_silently() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        let outcome = global!(tm, {
            let (mut first, mut second) = (wait!(pool.get())?, wait!(pool.get())?);
            let undone = wait!(first.transaction(work!(|conn| {
                add!(conn, 1)?;
                wait!(second.transaction(work!(|conn| { add!(conn, 2) })))?;
                Err::<(), _>(RollbackTransaction)
            })));
            assert_eq!(undone, Err(RollbackTransaction));
            Ok(())
        });
        fails(outcome, "another client");
        assert_eq!(ids(&database), "");
        Ok(())
    });
}

#[test]
fn a_deadlock_inside_transaction_keeps_its_error_and_is_retried() {
    let (tm, database) = set_up(Server::shared().database());
    database.sql("INSERT INTO item VALUES (1, ''), (2, '')");
    let (both_locked, attempts) = (Barrier::new(2), AtomicUsize::new(0));
    let mut pool = None;
    case!({
        pool = Some(wait!(Pool::new(&tm, "a", Source::new(database.url())?))?);
        Ok(())
    });
    let cross = |[first, second]: [i64; 2]| {
        let lock = |id| update(item::table.find(id)).set(item::name.eq("locked"));
        case!({
            retrying!(tm.scope(Required), {
                let conn = &mut wait!(pool.as_ref().unwrap().get())?;
                let result = wait!(conn.transaction(work!(|conn| {
                    wait!(lock(first).execute(conn))?;
                    if attempts.fetch_add(1, Relaxed) < 2 {
                        both_locked.wait();
                    }
                    wait!(lock(second).execute(conn))?;
                    add!(conn, 10 + first)
                })));
                if let Err(error) = &result {
                    assert!(error.to_string().to_lowercase().contains("deadlock"), "{error}");
                }
                Ok(result.map(drop)?)
            })
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(|| cross([1, 2]));
        cross([2, 1]);
    });
    assert_eq!((attempts.into_inner(), ids(&database).as_str()), (3, "1 2 11 12"));
}

#[test]
fn the_applications_own_retry_loop_ends_and_the_managers_cures_the_conflict() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        database.sql("INSERT INTO item VALUES (1, '')");
        let source = Source::new(database.url())?.isolation_level(IsolationLevel::RepeatableRead);
        let (pool, tries) = (wait!(Pool::new(&tm, "a", source))?, AtomicUsize::new(0));
        retrying!(tm.scope(Required), {
            let conn = &mut wait!(pool.get())?;
            wait!(conn.batch_execute(STRICT_SNAPSHOT))?;
            wait!(item::table.load::<Item>(conn))?;
            if tries.load(Relaxed) == 0 {
                database.sql("UPDATE item SET name = 'theirs'");
            }
            loop {
                assert!(tries.fetch_add(1, Relaxed) < 3, "the loop spins");
                let ours = update(item::table).set(item::name.eq("ours"));
                let result = wait!(conn.transaction(work!(|conn| { wait!(ours.execute(conn)) })));
                // diesel does not count MariaDB's error for this as one.
                let conflict = matches!(kind(&result), Some(SerializationFailure | Unknown));
                if !conflict {
                    break Ok(result.map(drop)?);
                }
            }
        })?;
        assert_eq!((tries.into_inner(), database.sql("SELECT name FROM item")), (3, "ours".into()));
        Ok(())
    });
}

#[test]
fn transactions_nest_64_deep_and_no_deeper() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            for _ in 0..64 {
                wait!(AnsiTransactionManager::begin_transaction(conn))?;
            }
            fails(wait!(AnsiTransactionManager::begin_transaction(conn)), "nest at most 64 deep");
            add!(conn, 1)?;
            for _ in 0..64 {
                wait!(AnsiTransactionManager::commit_transaction(conn))?;
            }
            Ok(())
        })?;
        assert_eq!(ids(&database), "1");
        Ok(())
    });
}

#[test]
fn a_timeout_stops_a_running_query_and_frees_its_locks() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        drop(wait!(pool.get())?);
        let outcome = global!(tm.scope(Required).timeout(Duration::from_secs(2)), {
            let conn = &mut wait!(pool.get())?;
            let stopped = wait!(conn.transaction(work!(|conn| {
                add!(conn, 1)?;
                wait!(sql_query(SLEEP).execute(conn))
            })));
            assert_ne!(kind(&stopped), Some(ClosedConnection));
            fails(stopped, "timed out");
            assert!(add!(conn, 2).is_err());
            Ok(())
        });
        assert!(outcome.is_err());
        database.sql("INSERT INTO item VALUES (1, 'free')");
        assert_eq!(ids(&database), "1");
        Ok(())
    });
}

#[test]
fn instrumentation_stays_with_the_connection_and_sees_each_step() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&seen);
        let builder = Pool::builder().max_size(1).on_connect(hook!(|conn| {
            let log = Arc::clone(&log);
            conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
                log.lock().unwrap().push(match event {
                    InstrumentationEvent::StartQuery { query, .. } => query.to_string(),
                    InstrumentationEvent::FinishQuery { error, .. } => error.is_none().to_string(),
                    InstrumentationEvent::BeginTransaction { depth, .. } => {
                        format!("begin {depth}")
                    }
                    other => format!("{other:?}"),
                });
            });
            Ok(())
        }));
        let pool = wait!(builder.build(&tm, "a", Source::new(database.url())?))?;
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            let failed =
                wait!(conn.transaction(work!(|conn| { wait!(sql_query("NO").execute(conn)) })));
            assert!(failed.is_err());
            Ok(())
        })?;
        let rollback = "RollbackTransaction { depth: 1 }";
        let steps =
            ["begin 1", "BEGIN", "true", "NO -- binds: []", "false", rollback, "ROLLBACK", "true"];
        assert_eq!(*seen.lock().unwrap(), steps);
        Ok(())
    });
}

#[test]
fn sessions_are_in_utc_also_after_a_reset() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let builder = Pool::builder().max_size(1).reset_sessions(true);
        let pool = wait!(builder.build(&tm, "a", Source::new(database.url())?))?;
        let (query, utc, change) = TIME_ZONE;
        for _ in 0..2 {
            let conn = &mut wait!(pool.get())?;
            let zone = diesel::select(diesel::dsl::sql::<diesel::sql_types::Text>(query));
            assert_eq!(wait!(zone.get_result::<String>(conn))?, utc);
            wait!(conn.batch_execute(change))?;
        }
        Ok(())
    });
}
