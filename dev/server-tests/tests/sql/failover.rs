//! Lists of hosts, and servers that are promoted or demoted.

use std::thread;
use std::time::Duration;

use jta_pool::{AsyncPool, Pool};
use jta_servers::{Database, Fault, MariaDb, MySql, PATIENCE, PostgresPair, Proxy, wait_until};
use jta_tm::{Manager, MemoryLog};
use jta_xa::{
    AsyncXaConnection, AsyncXaDataSource, XaCode, XaConnection, XaDataSource, XaResource,
};

use crate::driver::{AsyncClient, Driver, Source, Value, wait};
use crate::rig::{Rig, code, fails, fresh, insert, update, with_table};

const POOL_SIZE: usize = 3;

/// The URL of `database` at each of `ports`.
pub(crate) fn url_at(database: &Database, ports: &[u16], query: &str) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    let url = database.url().replace(&format!("127.0.0.1:{}", database.port()), &hosts.join(","));
    format!("{url}?{query}")
}

fn port_of(driver: Driver, source: &Source) -> u16 {
    let query = driver.pick("SHOW port", "SELECT CONCAT(@@port)");
    source.connect().unwrap().run(query).unwrap().unwrap().parse().unwrap()
}

fn manager() -> Manager {
    Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap()
}

/// A full pool that trusts its idle connections, so that only their failures can expose them.
fn pool(tm: &Manager, source: Source) -> Pool<Source> {
    let builder = Pool::builder().max_size(POOL_SIZE).check_after(Duration::from_secs(3600));
    let pool = builder.build(tm, &fresh(), source).unwrap();
    fill(&pool);
    pool
}

fn fill(pool: &Pool<Source>) {
    let mut clients = [(); POOL_SIZE].map(|()| pool.get().unwrap());
    clients.iter_mut().for_each(|client| drop(client.run("SELECT '1'").unwrap()));
}

/// Writes ten rows, and checks that at most one write for each old connection fails, and that the
/// others are in `primary`.
#[track_caller]
fn assert_writes(run: impl Fn(&str) -> Value, primary: &Database) {
    let prefix = fresh();
    let results = (0..10).map(|n| run(&insert(&format!("{prefix}-{n}"))));
    let errors: Vec<_> = results.filter_map(Result::err).collect();
    assert!(errors.len() <= POOL_SIZE, "{errors:?}");
    let stored = primary.number(&format!("SELECT count(*) FROM item WHERE k LIKE '{prefix}%'"));
    assert_eq!(stored, 10 - errors.len() as i64, "{errors:?}");
}

#[track_caller]
fn assert_recovers(tm: &Manager, pool: &Pool<Source>, in_transaction: bool, primary: &Database) {
    let run = |sql: &str| -> Value { pool.get()?.run(sql) };
    assert_writes(|sql| if in_transaction { tm.run(|| run(sql)) } else { run(sql) }, primary);
}

/// Fills an `AsyncPool` as [`pool`] does, and gives a way to run a transaction on it.
fn async_pool<S>(tm: &Manager, source: S) -> impl Fn(&str) -> Value
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    let builder = AsyncPool::builder().max_size(POOL_SIZE).check_after(Duration::from_secs(3600));
    let pool = wait(builder.build(tm, &fresh(), source)).unwrap();
    drop([(); POOL_SIZE].map(|()| wait(pool.get()).unwrap()));
    move |sql| wait(tm.run_async(async { pool.get().await?.run(sql).await }))
}

fn check_targets(driver: Driver, database: &Database, primary: u16, replica: u16) {
    let source = |ports: &[u16], query: &str| driver.source(&url_at(database, ports, query));
    for (target, expected) in [
        ("read-write", primary),
        ("primary", primary),
        ("prefer-primary", primary),
        ("read-only", replica),
        ("standby", replica),
        ("prefer-standby", replica),
    ] {
        for ports in [[primary, replica], [replica, primary]] {
            let source = source(&ports, &format!("user=app&target_session_attrs={target}"));
            assert_eq!(port_of(driver, &source), expected, "{driver:?} {target}");
        }
    }
    let lone = source(&[primary], "user=app&targetServerType=preferSecondary");
    assert_eq!(port_of(driver, &lone), primary);
    let closed = Proxy::start(primary);
    closed.refuse();
    let none = source(&[closed.port(), replica], "user=app&target_session_attrs=read-write");
    assert_eq!(code(none.connect()), XaCode::RM_FAIL);
    fails(none.connect(), &format!("127.0.0.1:{replica}: the server is a replica"));
    let shuffled = source(&[primary, replica], "user=app&load_balance_hosts=random");
    wait_until("the second host is chosen", || port_of(driver, &shuffled) == replica);

    // A program that lists its replica first reads there, whatever else it tries.
    let reader = source(&[replica, primary], "user=app");
    let readers = Pool::builder().skip_registration().build(&manager(), "r", reader.clone());
    let readers = readers.unwrap();
    assert!(readers.get().unwrap().run(&insert(&fresh())).is_err());
    readers.get().unwrap().run("SELECT max(k) FROM item").unwrap();
    let connection = reader.connect().unwrap();
    connection.ping().unwrap();
    assert!(connection.is_reusable() && port_of(driver, &reader) == replica);
    // One that registers the source needs the primary.
    reader.check().unwrap();
    assert_eq!(port_of(driver, &reader), primary);
}

#[test]
fn postgres_finds_the_promoted_standby_and_finishes_prepared_branches_there() {
    let mut pair = PostgresPair::start();
    let old = with_table(pair.primary().default_database());
    old.sql("CREATE ROLE app LOGIN SUPERUSER");
    let new = pair.standby().default_database();
    wait_until("the standby has the role", || {
        new.number("SELECT count(*) FROM pg_roles WHERE rolname = 'app'") == 1
    });
    for &driver in Driver::POSTGRES {
        check_targets(driver, &old, old.port(), new.port());
    }
    let url = url_at(&old, &[new.port(), old.port()], "target_session_attrs=read-write");
    let mut plain = jta_postgres::PgSource::new(&url).unwrap().connect_plain().unwrap();
    plain.batch_execute(&insert(&fresh())).unwrap();
    let plain = wait(jta_postgres::AsyncPgSource::new(&url).unwrap().connect_plain()).unwrap();
    wait(plain.batch_execute(&insert(&fresh()))).unwrap();

    let (tm, first) = (manager(), Proxy::start(old.port()));
    let other = pool(&tm, Rig::new(Driver::MySql).source);
    let listed = url_at(&old, &[first.port(), new.port()], "");
    let mut pools = Vec::new();
    let mut keys = Vec::new();
    for driver in Driver::POSTGRES {
        let (ours, key) = (pool(&tm, driver.source(&listed)), fresh());
        let _trap = first.trap("COMMIT PREPARED", Fault::DropRequest);
        tm.run(|| ours.get()?.run(&insert(&key)).and(other.get()?.run(&insert(&key)))).unwrap();
        fill(&ours);
        pools.extend([(ours, true), (pool(&tm, driver.source(&pair.url("postgres"))), false)]);
        keys.push(key);
    }
    assert_eq!((old.prepared().len(), tm.unfinished().len()), (3, 3));
    let on_standby = Driver::POSTGRES.iter().map(|driver| driver.source(&new.url()).connect());
    let on_standby: Vec<_> = on_standby.map(Result::unwrap).collect();
    let tokio = async_pool(&tm, jta_postgres::AsyncPgSource::new(pair.url("postgres")).unwrap());
    let sqlx = async_pool(&tm, jta_sqlx::AsyncPgSource::new(pair.url("postgres")).unwrap());

    pair.fail_over();
    pair.rejoin();
    wait_until("recovery has committed", || tm.recover(PATIENCE).unfinished.is_empty());
    let rig = Rig::on(Driver::Postgres, &new);
    assert!(new.prepared().is_empty() && keys.iter().all(|key| rig.has(key)));
    for (pool, in_transaction) in &pools {
        assert_recovers(&tm, pool, *in_transaction, &new);
    }
    assert_writes(tokio, &new);
    assert_writes(sqlx, &new);
    for connection in on_standby {
        fails(connection.ping(), "was promoted");
    }

    // One address, which leads to the standby for a while.
    for &driver in Driver::POSTGRES {
        let address = Proxy::start(new.port());
        let pool = pool(&tm, driver.source(&new.url_through(&address)));
        address.redirect(old.port());
        address.cut();
        wait_until("the pool has reached the standby", || {
            let write = tm.run(|| pool.get()?.run(&insert(&fresh())));
            write.is_err_and(|error| error.to_string().contains("read-only"))
        });
        fill(&pool);
        address.redirect(new.port());
        assert_recovers(&tm, &pool, true, &new);
    }
}

/// Demotes the server of `old` with `setting`, behind one address and in a list.
fn check_demotion(old: &Database, new: &Database, setting: &str) {
    for database in [old, new] {
        with_table(database.clone()).sql("CREATE USER app; GRANT ALL ON test.* TO app");
    }
    // Only MySQL has this privilege.
    let _ = old.try_sql("GRANT XA_RECOVER_ADMIN ON *.* TO app");
    let (tm, address) = (manager(), Proxy::start(old.port()));
    let (mut pools, mut sessions) = (Vec::new(), Vec::new());
    let listed = url_at(old, &[old.port(), new.port()], "user=app");
    for &driver in Driver::MARIADB {
        for url in [&url_at(old, &[address.port()], "user=app"), &listed] {
            pools.extend([true, false].map(|kind| (pool(&tm, driver.source(url)), kind)));
        }
        sessions.push((driver, driver.source(&listed).connect().unwrap()));
    }
    let async_pools = [&url_at(old, &[address.port()], "user=app"), &listed]
        .map(|url| async_pool(&tm, jta_sqlx::AsyncMySqlSource::new(url).unwrap()));

    old.sql(&format!("SET GLOBAL {setting} = ON"));
    address.redirect(new.port());
    async_pools.iter().for_each(|run| assert_writes(run, new));
    for (pool, in_transaction) in &pools {
        assert_recovers(&tm, pool, *in_transaction, new);
    }
    for (driver, idle) in sessions {
        fails(idle.ping(), "has become read-only");
        assert!(!idle.is_reusable());
        check_targets(driver, new, new.port(), old.port());
    }
    let url = url_at(old, &[old.port(), new.port()], "user=app&target_session_attrs=read-write");
    let mut plain = jta_mysql::MySqlSource::new(url).unwrap().connect_plain().unwrap();
    jta_mysql::Queryable::query_drop(&mut plain, insert(&fresh())).unwrap();
}

#[test]
fn mariadb_leaves_a_server_that_was_demoted_with_read_only() {
    let (old, new) = (MariaDb::start(), MariaDb::start());
    check_demotion(&old.default_database(), &new.default_database(), "read_only");
}

#[test]
fn mysql_leaves_a_server_that_was_demoted_with_super_read_only() {
    // The adapter does not mind that the new primary is a MariaDB, which starts sooner.
    let (old, new) = (MySql::start(), MariaDb::start());
    check_demotion(&old.default_database(), &new.default_database(), "super_read_only");
}

fn a_statement_is_stopped_through_the_host_that_runs_it(driver: Driver) {
    let rig = Rig::new(driver);
    let [first, second] = [(); 2].map(|()| Proxy::start(rig.database.port()));
    first.refuse();
    let url = url_at(&rig.database, &[first.port(), second.port()], "");
    let source = driver.source(&url.replace("127.0.0.1", "localhost"));
    let (connection, row) = (source.connect().unwrap(), rig.row());
    first.restore();
    let (xid, trap) = (connection.begin(&update(&row)), second.trap("stuck", Fault::HoldRequest));
    let before = (first.accepted(), second.accepted());
    thread::scope(|scope| {
        scope.spawn(|| assert!(connection.run("SELECT 'stuck'").is_err()));
        trap.wait();
        connection.interrupt(&xid).unwrap();
    });
    wait_until("the branch's lock is free", || !rig.is_locked(&row));
    assert_eq!((first.accepted(), second.accepted()), (before.0, before.1 + 1));
}

on!(every_driver: a_statement_is_stopped_through_the_host_that_runs_it);
