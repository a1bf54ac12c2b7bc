//! Read-only transactions, isolation levels and snapshots, as each store enforces them.

use std::sync::Arc;
use std::time::Duration;

use jta_log::MemoryLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::AsyncPool;
use jta_servers::{PATIENCE, PgBouncer, Product};
use jta_sqlx::{AsyncMySqlSource, AsyncPgSource, sqlx};
use jta_tm::{Attribute, Characteristics, IsolationLevel, Manager};
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource, Xid};

use crate::bank::{Bank, manager};
use crate::store::{Outcome, Store, assert_fails, insert};

on_stores!([postgres, mariadb, mysql, redb]:
    a_read_only_transaction_cannot_write_and_the_next_one_can,
    a_snapshot_is_taken_before_the_first_read_and_makes_no_writer_wait,
);
on_stores!([postgres, mariadb, mysql]: an_isolation_level_holds_for_its_own_transaction_alone);
on_stores!([mariadb, mysql]: a_branch_that_another_session_ends_leaves_no_level_behind);

fn patient_manager() -> Manager {
    let settings = Manager::builder().default_timeout(PATIENCE);
    settings.snapshot_hold(PATIENCE).snapshot_wait(PATIENCE).with_log(MemoryLog::new()).unwrap()
}

fn a_read_only_transaction_cannot_write_and_the_next_one_can(store: Store) {
    let tm = manager();
    let bank = Bank::new(&tm, &store, 1);
    let read_only = tm.scope(Attribute::Required).read_only();
    let refusal = read_only.run(|| bank.insert(1)).unwrap_err().to_string().to_lowercase();
    assert!(refusal.replace('-', " ").contains("read only"), "{refusal}");
    assert_eq!(bank.stats().idle, 1, "the connection is kept");
    tm.run(|| bank.insert(2)).unwrap();
    assert_eq!(read_only.run(|| bank.count()).unwrap(), 1);
    bank.insert(3).unwrap();
    if !matches!(store, Store::Redb { .. }) {
        read_only.run(|| bank.get()?.run("SET TRANSACTION READ WRITE")).unwrap_err();
    }
    assert_eq!(store.entries(), [2, 3]);
}

fn a_snapshot_is_taken_before_the_first_read_and_makes_no_writer_wait(store: Store) {
    let tm = patient_manager();
    let bank = Bank::new(&tm, &store, 2);
    read_beside_writers(&tm, &bank);
}

fn read_beside_writers(tm: &Manager, bank: &Bank) {
    let write = |id| tm.scope(Attribute::RequiresNew).run(|| bank.insert(id));
    write(1).unwrap();
    let work = || {
        write(2)?;
        let first = bank.count()?;
        write(3)?;
        anyhow::Ok((first, bank.count()?))
    };
    let seen = tm.scope(Attribute::Required).snapshot(&[bank.pool()]).run(work);
    assert_eq!(seen.unwrap(), (1, 1));
    assert_eq!(bank.count().unwrap(), 3);
}

#[test]
fn a_snapshot_opens_behind_a_pooler() {
    let (tm, store) = (patient_manager(), Store::postgres());
    let pooler = PgBouncer::start(store.database());
    read_beside_writers(&tm, &Bank::at(&tm, &pooler.url(), 2));
}

/// Whether the transaction sees an entry that commits between two of its reads.
fn sees_later_commits(store: &Store, id: i64, mut count: impl FnMut() -> i64) -> bool {
    let before = count();
    store.database().sql(&insert(id));
    count() > before
}

fn an_isolation_level_holds_for_its_own_transaction_alone(store: Store) {
    let tm = manager();
    let (bank, other) = (Bank::new(&tm, &store, 1), Bank::new(&tm, &store, 1));
    let mut id = 0;
    let mut sees = |scope: jta_tm::Scope<'_>| {
        id += 1;
        let work = || {
            let seen = sees_later_commits(&store, id, || bank.count().unwrap());
            // Both commit in two phases.
            bank.insert(100 + id).and(other.insert(200 + id)).map(|()| seen)
        };
        scope.run(work).unwrap()
    };
    let plain = tm.scope(Attribute::Required);
    let by_default = sees(plain);
    for level in [IsolationLevel::ReadCommitted, IsolationLevel::RepeatableRead] {
        assert_eq!(sees(plain.isolation_level(level)), level == IsolationLevel::ReadCommitted);
        assert_eq!(sees(plain), by_default, "after {level}");
    }
}

fn a_branch_that_another_session_ends_leaves_no_level_behind(store: Store) {
    let source = MySqlSource::new(store.database().url()).unwrap();
    let (connection, other) = (source.connect().unwrap(), source.connect().unwrap());
    let xid =
        |name: &str| Xid::new(1, store.database().name().as_bytes(), name.as_bytes()).unwrap();
    let declared = Characteristics::default().with_isolation_level(IsolationLevel::ReadCommitted);
    let assert_default_level = |id| {
        let mut client = connection.client(Gate::open());
        client.query_drop("START TRANSACTION").unwrap();
        let count = || client.query_first("SELECT count(*) FROM entry").unwrap().unwrap();
        assert!(!sees_later_commits(&store, id, count));
        client.query_drop("COMMIT").unwrap();
    };

    connection.start_with(&xid("a"), declared).unwrap();
    connection.client(Gate::open()).query_drop(insert(1)).unwrap();
    connection.end(&xid("a"), Flags::SUCCESS).unwrap();
    connection.prepare(&xid("a")).unwrap();
    other.commit(&xid("a"), false).unwrap();
    assert_default_level(2);

    // Another source, so that only the server knows of the duplicate.
    let rival = MySqlSource::new(store.database().url()).unwrap().connect().unwrap();
    rival.start(&xid("b"), Flags::NONE).unwrap();
    assert_eq!(connection.start_with(&xid("b"), declared).unwrap_err().code(), XaCode::DUP_ID);
    assert_default_level(3);
}

/// The two share a test because it needs a server of its own.
#[test]
fn mariadb_with_a_binary_log_prepares_no_reader_and_gives_no_snapshot_once_demoted() {
    let (tm, server) = (patient_manager(), Product::MariaDbWithBinaryLog.start());
    let database = server.database();
    let bank = Bank::at(&tm, &database.url(), 1);
    let read = || bank.get()?.run("SELECT * FROM jta_identity");
    let prepares = || database.sql("SHOW GLOBAL STATUS LIKE 'Com_xa_prepare'");
    let before = prepares();
    tm.scope(Attribute::Required).read_only().run(read).unwrap();
    assert_eq!(prepares(), before);
    tm.run(read).unwrap();
    assert_ne!(prepares(), before);

    let snapshot = || tm.scope(Attribute::Required).snapshot(&[bank.pool()]).run(read);
    snapshot().unwrap();
    database.sql("SET GLOBAL read_only = ON");
    assert_fails(snapshot(), "has become read-only");
    assert_fails(snapshot(), "it is a replica");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_spawned_task_reads_one_snapshot_of_async_pools() {
    let (tm, stores) = (patient_manager(), Arc::new([Store::postgres(), Store::mariadb()]));
    let [pg, maria] = stores.each_ref().map(|store| store.database().url());
    let orders = AsyncPool::new(&tm, "orders", AsyncPgSource::new(pg).unwrap()).await.unwrap();
    let billing = AsyncMySqlSource::new(maria).unwrap();
    let billing = AsyncPool::new(&tm, "billing", billing).await.unwrap();
    let scope = tm.scope(Attribute::Required).timeout(Duration::from_secs(100));
    assert_fails(scope.snapshot(&[&orders]).run(|| Outcome::Ok(())), "run_async");

    let task = tokio::spawn(async move {
        let work = async {
            stores.iter().for_each(|store| drop(store.database().sql(&insert(1))));
            let query = "SELECT count(*) FROM entry";
            let a: i64 = sqlx::query_scalar(query).fetch_one(&mut orders.get().await?).await?;
            let b: i64 = sqlx::query_scalar(query).fetch_one(&mut billing.get().await?).await?;
            anyhow::Ok((a, b))
        };
        tm.scope(Attribute::Required).snapshot(&[&orders, &billing]).run_async(work).await
    });
    assert_eq!(task.await.unwrap().unwrap(), (0, 0));
}
