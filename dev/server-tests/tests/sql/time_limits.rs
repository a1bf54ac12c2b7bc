//! Every wait ends by the limit that the user has set. Limits that must not apply are an hour long.

use std::fs;
use std::time::{Duration, Instant};

use jta_servers::{Fault, Proxy, wait_until};
use jta_xa::{Flags, XaCode, XaConnection, XaDataSource, XaResource};

use crate::driver::{Driver, Setup, wait};
use crate::failover::url_at;
use crate::rig::{Rig, code, fails, xid};

const SHORT: Duration = Duration::from_millis(300);

fn within(limit: Duration) -> Setup {
    Setup { timeout: Some(limit), ..Setup::default() }
}

fn unlimited() -> Setup {
    within(Duration::from_secs(3600))
}

fn connecting_ends_at_its_deadline_wherever_the_server_falls_silent(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(Setup { last_resource: true, ..unlimited() });
    let connect = || rig.source.connect_before(Instant::now() + SHORT);
    for step in [driver.pick("pg_control_system", "VERSION()"), "jta_markers"] {
        let trap = proxy.trap(step, Fault::HoldRequest);
        wait_until("an attempt has come as far as the trap", || {
            assert_eq!(code(connect()), XaCode::RM_FAIL);
            trap.is_sprung()
        });
    }
    proxy.stall();
    fails(connect(), "did not answer");
}

fn a_deadline_for_connecting_does_not_shorten_later_calls(driver: Driver) {
    let source = Rig::new(driver).with(Setup { last_resource: true, ..unlimited() }).source;
    let mut connected = None;
    wait_until("a connection opens in time", || {
        connected = source.connect_before(Instant::now() + SHORT).ok();
        connected.is_some()
    });
    let connection = connected.unwrap();
    connection.run(driver.pick("SELECT pg_sleep(0.4)", "DO SLEEP(0.4)")).unwrap();
    connection.ping().unwrap();
}

fn a_silent_host_gets_its_share_of_the_time_and_is_then_tried_last(driver: Driver) {
    let rig = Rig::new(driver);
    let silent = Proxy::start(rig.database.port());
    silent.stall();
    let url = url_at(&rig.database, &[silent.port(), rig.database.port()], "");
    let source = driver.source_with(&url, unlimited()).unwrap();
    wait_until("the second host is reached", || {
        source.connect_before(Instant::now() + Duration::from_secs(2)).is_ok()
    });
    // If this went to the silent host, it would wait for half an hour.
    source.connect().unwrap();
}

#[test]
fn plain_connections_keep_the_connect_timeout() {
    let [postgres, mariadb] = [Driver::Postgres, Driver::MySql].map(|driver| {
        let (rig, proxy) = Rig::new(driver).proxied(Setup::default());
        proxy.stall();
        (rig.database.url_through(&proxy), proxy)
    });
    let source = jta_postgres::PgSource::new(&postgres.0).unwrap().connect_timeout(SHORT);
    fails(source.connect_plain(), "did not answer");
    let source = jta_postgres::AsyncPgSource::new(&postgres.0).unwrap().connect_timeout(SHORT);
    fails(wait(source.connect_plain()), "did not answer");
    let source = jta_mysql::MySqlSource::new(&mariadb.0).unwrap().connect_timeout(SHORT);
    fails(source.connect_plain(), "did not answer");
}

fn a_ping_and_a_start_end_at_the_pools_deadline(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(unlimited());
    let [pinged, started] = [(); 2].map(|()| rig.connect());
    started.run("SELECT 1").unwrap();
    proxy.stall();
    pinged.set_deadline(Some(Instant::now() + SHORT));
    assert_eq!(code(pinged.ping()), XaCode::RM_FAIL);
    started.set_deadline(Some(Instant::now() + SHORT));
    // A start that sends nothing succeeds.
    let start = started.start(&xid(), Flags::NONE);
    assert!(start.is_ok() && driver.is_postgres() || code(start) == XaCode::RM_FAIL);
}

fn closing_does_not_wait_for_a_silent_server(driver: Driver) {
    let (rig, proxy) = Rig::new(driver).proxied(unlimited());
    let connection = rig.connect();
    connection.begin("SELECT 1");
    proxy.stall();
    drop(connection);
    proxy.restore();
    wait_until("the server has seen the close", || proxy.open() == 0);
}

fn an_idle_socket_is_probed_after_a_minute(driver: Driver) {
    let connection = Rig::new(driver).connect();
    let query = driver.pick(
        "SELECT inet_client_port()",
        "SELECT SUBSTRING_INDEX(host, ':', -1) FROM information_schema.processlist \
         WHERE id = CONNECTION_ID()",
    );
    wait_for_keepalive(CLIENT_END, &connection.run(query).unwrap().unwrap());
}

fn the_server_probes_an_idle_socket_unless_it_has_a_setting_of_its_own(driver: Driver) {
    let rig = Rig::new(driver);
    let connection = rig.connect();
    assert!(connection.reset().unwrap());
    wait_for_keepalive(SERVER_END, &connection.run("SELECT inet_client_port()").unwrap().unwrap());

    let database = jta_servers::Postgres::shared().database();
    let name = database.sql("SELECT current_database()");
    database.sql(&format!("ALTER DATABASE {name} SET tcp_keepalives_idle = 500"));
    let idle = Rig::on(driver, &database).connect().run("SHOW tcp_keepalives_idle");
    assert_eq!(idle.unwrap().unwrap(), "500");
}

/// The column of `/proc/net/tcp` that has the client's port, in the line of each end.
const CLIENT_END: usize = 1;
const SERVER_END: usize = 2;

fn wait_for_keepalive(end: usize, client_port: &str) {
    let port: u16 = client_port.parse().unwrap();
    // The sixth column has the kind of the pending timer, and its hundredths of a second.
    wait_until("the keepalive timer runs", || {
        let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
        sockets.lines().any(|line| {
            let columns: Vec<_> = line.split_whitespace().collect();
            let timer = columns[5].strip_prefix("02:").map(|left| u32::from_str_radix(left, 16));
            columns[end].ends_with(&format!(":{port:04X}"))
                && timer.is_some_and(|left| left.unwrap() <= 6000)
        })
    });
}

on!(every_driver:
    connecting_ends_at_its_deadline_wherever_the_server_falls_silent,
    a_deadline_for_connecting_does_not_shorten_later_calls,
    a_silent_host_gets_its_share_of_the_time_and_is_then_tried_last,
    closing_does_not_wait_for_a_silent_server,
);
on!([Postgres, MySql]: a_ping_and_a_start_end_at_the_pools_deadline);
on!([Postgres, TokioPostgres, MySql]: an_idle_socket_is_probed_after_a_minute);
on!([Postgres, SqlxPostgres]: the_server_probes_an_idle_socket_unless_it_has_a_setting_of_its_own);
