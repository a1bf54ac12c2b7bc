//! Pools, timeouts and conflicts, on Derby.

use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use jta_jdbc::{ErrorKind, IsolationLevel, JdbcSource, Value};
use jta_pool::Pool;
use jta_servers::{Derby, Fault, Proxy, wait_until};
use jta_tm::Attribute;
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource};

use crate::rig::{Outcome, Shop, derby, fresh, jdbc_error, says, source, wait_for_a_waiter, xid};

pub(crate) fn network_derby() -> JdbcSource {
    static SOURCE: std::sync::LazyLock<JdbcSource> = std::sync::LazyLock::new(|| {
        let source = source(&Derby::shared().url("shared"));
        drop(source.client().unwrap());
        source
    });
    SOURCE.clone()
}

#[test]
fn embedded_and_network_derby_commit_together_or_not_at_all() {
    let (near, far) = (Shop::new(derby()), Shop::new(network_derby()));
    let pool = Pool::new(&near.tm, "far", far.source.clone()).unwrap();
    let work = |id: i32, end: Outcome| -> Outcome {
        near.insert(id)?;
        pool.get()?.execute(&far.sql("INSERT INTO $t VALUES (?, 0)"), &[&id])?;
        end
    };
    near.tm.run(|| work(1, Ok(()))).unwrap();
    near.tm.run(|| work(2, Err("no".into()))).unwrap_err();
    // A deferred constraint makes the far one vote no.
    far.run("ALTER TABLE $t ADD CONSTRAINT $t_small CHECK (id < 3) INITIALLY DEFERRED").unwrap();
    says(near.tm.run(|| work(3, Ok(()))).unwrap_err(), "XA_RBINTEGRITY");
    assert_eq!((near.ids(), far.ids()), (vec![1], vec![1]));
    assert_eq!((near.pool.stats().idle, pool.stats().idle), (1, 1));
}

#[test]
fn a_client_works_only_while_its_own_branch_is_associated() {
    let (shop, [first, second]) = (Shop::new(derby()), [xid(), xid()]);
    let connection = shop.source.connect().unwrap();
    let local = connection.client(Gate::open());
    connection.start(&first, Flags::NONE).unwrap();
    let client = connection.client(Gate::open());
    let insert = shop.sql("INSERT INTO $t VALUES (1, 0)");
    let refuses = |client: &jta_jdbc::JdbcClient| {
        assert_eq!(client.execute(&insert, &[]).unwrap_err().xa_code(), Some(XaCode::PROTO));
    };
    refuses(&local);
    says(client.commit().unwrap_err(), "only the manager");
    connection.end(&first, Flags::SUSPEND).unwrap();
    refuses(&client);
    connection.end(&first, Flags::SUCCESS).unwrap();
    connection.commit(&first, true).unwrap();
    refuses(&client);
    connection.start(&second, Flags::NONE).unwrap();
    refuses(&client);
    connection.end(&second, Flags::FAIL).unwrap();
    connection.rollback(&second).unwrap();
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn a_local_transaction_that_is_left_open_never_reaches_the_next_borrower() {
    let shop = Shop::new(derby());
    let client = shop.pool.get().unwrap();
    client.begin().unwrap();
    client.execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[]).unwrap();
    drop(client);
    shop.insert(2).unwrap();
    assert_eq!(shop.ids(), [2]);
}

#[test]
fn setting_the_isolation_level_never_commits_a_local_transaction() {
    let shop = Shop::new(derby());
    let client = shop.source.client().unwrap();
    client.begin().unwrap();
    client.execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[]).unwrap();
    let answers =
        ["SET ISOLATION RR", "set current isolation = cs"].map(|sql| client.execute(sql, &[]));
    client.rollback().unwrap();
    assert_eq!(shop.ids(), [0; 0]);
    answers.into_iter().for_each(|answer| says(answer.unwrap_err(), "would commit"));
    client.execute("SET ISOLATION RR", &[]).unwrap();
}

#[test]
fn the_loser_of_a_deadlock_is_retried_even_if_it_ignores_its_error() {
    let (shop, both_hold_one, losses) = (Shop::new(derby()), Barrier::new(2), AtomicU32::new(0));
    shop.run("INSERT INTO $t VALUES (1, 0), (2, 0)").unwrap();
    let add = |id| shop.run(&format!("UPDATE $t SET n = n + 1 WHERE id = {id}"));
    let transfer = |from, to| {
        let mut first_try = true;
        let work = || -> Outcome {
            add(from)?;
            if std::mem::take(&mut first_try) {
                both_hold_one.wait();
            }
            if let Err(error) = add(to) {
                losses.fetch_add(1, Relaxed);
                assert_eq!(jdbc_error(&error).sql_state(), Some("40001"));
                assert!(jdbc_error(&error).is_transient());
                says(shop.insert(3).unwrap_err(), "can only roll back");
            }
            Ok(())
        };
        shop.tm.scope(Attribute::Required).run_retrying(5, work).unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| transfer(1, 2));
        transfer(2, 1);
    });
    assert!(losses.into_inner() >= 1);
    assert_eq!((shop.run("SELECT * FROM $t WHERE n = 2").unwrap(), shop.ids()), (2, vec![1, 2]));
}

/// A transaction inserts 1, and times out in `stuck`. Returns the error of that statement.
pub(crate) fn time_out_in(shop: &Shop, stuck: &str) -> jta_jdbc::Error {
    // On a busy machine the time can run out before the statement begins.
    for timeout in (0..8).map(|power| Duration::from_millis(500 << power)) {
        let mut stopped = None;
        let work = || {
            shop.insert(1)?;
            let client = shop.pool.get()?;
            stopped = Some(client.execute(&shop.sql(stuck), &[]).unwrap_err());
            client.execute(&shop.sql("INSERT INTO $t VALUES (2, 0)"), &[]).unwrap_err();
            Outcome::Ok(())
        };
        shop.tm.scope(Attribute::Required).timeout(timeout).run(work).unwrap_err();
        if let Some(error) = stopped.filter(|error| !error.to_string().contains("pool")) {
            return error;
        }
    }
    panic!("the statement never began");
}

/// On a busy machine the bridge may give up on the connection before the statement has stopped.
#[track_caller]
fn is_a_timeout(error: &jta_jdbc::Error) {
    assert!(matches!(error.xa_code(), Some(XaCode::RB_TIMEOUT | XaCode::RM_FAIL)), "{error}");
}

fn holding_row_9(shop: &Shop) -> jta_jdbc::JdbcClient {
    let holder = shop.source.client().unwrap();
    holder.begin().unwrap();
    holder.execute(&shop.sql("INSERT INTO $t VALUES (9, 0)"), &[]).unwrap();
    holder
}

#[test]
fn a_timeout_stops_a_statement_that_waits_for_a_lock_and_frees_its_own_locks() {
    let shop = Shop::new(derby());
    let holder = holding_row_9(&shop);
    let error = time_out_in(&shop, "INSERT INTO $t VALUES (9, 1)");
    is_a_timeout(&error);
    shop.insert(1).unwrap();
    holder.commit().unwrap();
    assert_eq!(shop.ids(), [1, 9]);
}

#[test]
fn a_timeout_stops_a_statement_that_computes() {
    let shop = Shop::new(derby());
    let tables = ["a", "b", "c", "d", "e"].map(|name| format!("SYS.SYSCOLUMNS {name}")).join(", ");
    let error = time_out_in(&shop, &format!("SELECT count(*) FROM {tables}"));
    is_a_timeout(&error);
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn a_timeout_frees_the_caller_although_derbys_client_cannot_cancel() {
    let shop = Shop::new(network_derby());
    let holder = holding_row_9(&shop);
    assert_eq!(time_out_in(&shop, "INSERT INTO $t VALUES (9, 1)").kind(), ErrorKind::Connection);
    holder.rollback().unwrap();
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn a_statement_outside_any_transaction_has_a_timeout_too() {
    let shop = Shop::new(derby());
    let holder = holding_row_9(&shop);
    let client = derby().statement_timeout(Duration::from_millis(300)).client().unwrap();
    says(client.execute(&shop.sql("DELETE FROM $t"), &[]).unwrap_err(), "no answer in 300ms");
    let waiters = "SELECT 1 FROM SYSCS_DIAG.LOCK_TABLE WHERE state = 'WAIT' AND tablename = ?";
    let table = shop.table.to_uppercase();
    wait_until("the statement stops", || holder.execute(waiters, &[&table]).unwrap() == 0);
}

#[test]
fn the_isolation_level_holds_in_every_transaction() {
    let shop = Shop::new(derby().isolation_level(IsolationLevel::Serializable));
    shop.tm.run(|| shop.insert(1)).unwrap();
    thread::scope(|scope| {
        let work = || -> Outcome {
            assert_eq!(shop.run("SELECT * FROM $t")?, 1);
            scope.spawn(|| shop.insert(2).unwrap());
            wait_for_a_waiter(&derby(), &shop.table);
            Ok(())
        };
        shop.tm.run(work).unwrap();
    });
}

#[test]
fn derbys_own_timeout_never_rolls_back_a_prepared_branch() {
    let name = fresh("timed");
    let shop = Shop::new(source(&format!("jdbc:derby:memory:{name};create=true")));
    let set = "CALL SYSCS_UTIL.SYSCS_SET_DATABASE_PROPERTY('derby.jdbc.xaTransactionTimeout', '1')";
    shop.run(set).unwrap();
    let (connection, branch) = (shop.source.connect().unwrap(), xid());
    assert!(!connection.set_transaction_timeout(Duration::from_secs(1)).unwrap());
    connection.start(&branch, Flags::NONE).unwrap();
    connection
        .client(Gate::open())
        .execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])
        .unwrap();
    connection.end(&branch, Flags::SUCCESS).unwrap();
    connection.prepare(&branch).unwrap();

    // Derby has one timer, so once a later branch has timed out, this one would have too.
    let properties = "method=start;fault=time-out";
    let later = crate::rig::faulty(Some(format!("memory:{name}").as_ref()), properties);
    let later = later.connect().unwrap();
    later.start(&xid(), Flags::NONE).unwrap();
    let others = "SELECT 1 FROM SYSCS_DIAG.TRANSACTION_TABLE \
                  WHERE global_xid IS NOT NULL AND status <> 'PREPARED'";
    wait_until("the later branch has timed out", || shop.run(others).unwrap() == 0);
    connection.commit(&branch, false).unwrap();
    assert_eq!(shop.ids(), [1]);
}

#[test]
fn a_commit_that_never_reaches_derbys_server_leaves_no_branch_there() {
    let (shop, proxy, branch) =
        (Shop::new(network_derby()), Proxy::start(Derby::shared().port()), xid());
    let url = format!("jdbc:derby://127.0.0.1:{}/shared", proxy.port());
    let connection = source(&url).connect().unwrap();
    connection.start(&branch, Flags::NONE).unwrap();
    connection
        .client(Gate::open())
        .execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])
        .unwrap();
    connection.end(&branch, Flags::SUCCESS).unwrap();
    // In DRDA, the code point SYNCTYPE with the value for a commit.
    let trap = proxy.trap([0x11, 0x87, 0x03], Fault::DropRequest);
    assert_eq!(connection.commit(&branch, true).unwrap_err().code(), XaCode::RM_FAIL);
    assert!(trap.is_sprung());
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn a_lock_timeout_in_a_batch_ends_a_local_transaction_on_derbys_server() {
    let shop = Shop::new(source(&Derby::shared().url("memory:impatient")));
    shop.run("CALL SYSCS_UTIL.SYSCS_SET_DATABASE_PROPERTY('derby.locks.waitTimeout', '0')")
        .unwrap();
    let (holder, client) = (holding_row_9(&shop), shop.pool.get().unwrap());
    let insert = shop.sql("INSERT INTO $t VALUES (?, 0)");
    client.begin().unwrap();
    client.execute(&insert, &[&1]).unwrap();
    let error = client.execute_batch(&insert, &[[Value::Int(9)], [Value::Int(2)]]).unwrap_err();
    assert!(error.is_transient(), "{error:?}");
    assert!(client.commit().unwrap_err().is_transient());
    holder.rollback().unwrap();
    assert_eq!(shop.ids(), [0; 0]);
}
