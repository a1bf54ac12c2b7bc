//! `jta list`, `jta show` and `jta check` write nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jta_activemq::ActiveMqSource;
use jta_redb::RedbSource;
use jta_servers::{ActiveMq, MariaDb, MySql, Postgres, Settings};
use jta_xa::{Flags, Gate, XaConnection, XaDataSource, XaResource, Xid};
use serde_json::json;

use crate::workdir::WorkDir;

const ID: &str = "0123456789abcdef";

/// Runs each command that only looks, and returns what `check` reports.
fn look(dir: &WorkDir, resource: &str, check: &str) -> serde_json::Value {
    // A shared server may list the branches of other tests, which makes the status 1.
    assert_eq!(dir.jta(&format!("list --json {resource}")).json()["problems"], json!([]));
    dir.jta(&format!("show {ID} {resource}")).exits(1).says("no prepared branch");
    dir.jta(&format!("check --json {resource} {check}")).exits(0).json()
}

/// Every file under `folder`, with its bytes.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[test]
fn a_database_gets_no_table() {
    let dir = WorkDir::new();
    for database in
        [Postgres::shared().database(), MariaDb::shared().database(), MySql::shared().database()]
    {
        look(&dir, &format!("--resource a={}", database.url()), "--last-resource a");
        let tables = format!(
            "SELECT count(*) FROM information_schema.tables WHERE table_schema IN ('public', '{}')",
            database.name()
        );
        assert_eq!(database.number(&tables), 0);
    }
}

#[test]
fn a_broker_gets_no_identity() {
    let (dir, broker) = (WorkDir::new(), ActiveMq::start());
    let url = format!("activemq://127.0.0.1:{}", broker.port());
    let identity =
        || look(&dir, &format!("--resource {url}"), "")["resources"][0]["identity"].clone();
    assert_eq!([identity(), identity()], ["activemq:unassigned"; 2]);
    let first = ActiveMqSource::new(&url).unwrap().connect().unwrap();
    assert_eq!(identity(), first.info().identity());
}

#[test]
fn an_embedded_store_and_a_log_keep_every_byte_even_after_a_crash() {
    let dir = WorkDir::new();
    std::fs::create_dir(dir.path("stores")).unwrap();
    let store = RedbSource::open(dir.path("stores/open")).unwrap();
    let (connection, xid) = (store.connect().unwrap(), Xid::new(7, b"left", b"").unwrap());
    connection.start(&xid, Flags::NONE).unwrap();
    connection.client(Gate::open()).put("key", "value").unwrap();
    connection.end(&xid, Flags::SUCCESS).unwrap();
    connection.prepare(&xid).unwrap();
    // A copy of an open store is what a crash leaves.
    std::fs::copy(dir.path("stores/open"), dir.path("stores/crashed")).unwrap();
    dir.jta("list --resource redb:stores/open").exits(1).says("open already");
    drop((connection, store, jta_tm::Manager::open(dir.path("log")).unwrap()));

    let everything = || [contents(&dir.path("stores")), contents(&dir.path("log"))];
    let before = everything();
    for name in ["open", "crashed"] {
        let resource = format!("--log log --resource a=redb:stores/{name}");
        look(&dir, &resource, "");
        dir.jta(&format!("list {resource}")).says(&xid.to_string());
    }
    let inspected = RedbSource::open_for_inspection(dir.path("stores/crashed")).unwrap();
    assert!(inspected.connect().unwrap().commit(&xid, false).is_err());
    drop(inspected);
    assert!(before == everything());
}

#[test]
fn check_fails_on_what_a_registration_only_warns_of() {
    let (dir, server) =
        (WorkDir::new(), Postgres::start_with(Settings::new().set("full_page_writes", "off")));
    let fit = format!("--resource a={}", Postgres::shared().database().url());
    dir.jta(&format!("check --resource {}", server.url())).exits(1).says("full_page_writes is off");
    let report = dir.jta(&format!("check --json {fit} --log {}", server.url())).exits(1).json();
    assert_eq!(
        (&report["log"]["fit"], &report["resources"][0]["fit"]),
        (&false.into(), &true.into())
    );
    assert!(report["log"]["problem"].to_string().contains("full_page_writes"));
    assert_eq!(server.sql("SELECT count(*) FROM pg_tables WHERE tablename LIKE 'jta%'"), "0");
    let log = Postgres::shared().database().url();
    dir.jta(&format!("check {fit} --log {log}")).exits(0).says("the log: fit");
}
