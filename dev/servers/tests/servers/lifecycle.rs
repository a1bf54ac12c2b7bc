use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use jta_servers::{ActiveMq, MariaDb, MySql, Postgres, Settings, wait_until};

#[test]
fn postgres_keeps_a_prepared_branch_over_a_crash_and_on_a_replica() {
    let server = Postgres::start_with(Settings::new().require_tls());
    let db = server.database();
    db.sql("CREATE TABLE t (n int); BEGIN; INSERT INTO t VALUES (7); PREPARE TRANSACTION 'x'");
    server.crash();
    assert!(db.try_sql("SELECT 1").is_err());
    server.restart();
    assert_eq!(db.prepared(), ["x"]);
    let replica = server.replica();
    replica.promote();
    assert_eq!(replica.database_named(db.name()).number("COMMIT PREPARED 'x'; TABLE t"), 7);

    let folder = server.folder().to_owned();
    server.freeze();
    drop(server);
    assert!(!folder.exists());
}

#[test]
fn mariadb_keeps_a_prepared_branch_over_a_crash() {
    let server = MariaDb::start_with(Settings::new().require_tls());
    let db = server.database();
    db.sql("CREATE TABLE t (n int); XA START 'x'; INSERT t VALUES (7); XA END 'x'; XA PREPARE 'x'");
    server.restart();
    server.freeze();
    server.thaw();
    assert_eq!(db.prepared(), ["'x'"]);
    assert_eq!(server.sql("SELECT @@have_ssl, @@innodb_flush_log_at_trx_commit"), "YES\t1");
}

#[test]
fn mysql_keeps_a_prepared_branch_over_a_crash() {
    let server = MySql::start_with(Settings::new().client_certificates());
    let db = server.database();
    db.sql("CREATE TABLE t (n int); XA START 'x'; INSERT t VALUES (7); XA END 'x'; XA PREPARE 'x'");
    server.restart();
    assert_eq!(db.prepared(), ["0x78"]);
    assert_eq!(server.sql("SELECT @@log_bin, @@sync_binlog"), "1\t1");
}

#[test]
fn activemq_greets_its_clients() {
    let broker = ActiveMq::start();
    let mut greeting = [0; 13];
    TcpStream::connect(("127.0.0.1", broker.port())).unwrap().read_exact(&mut greeting).unwrap();
    assert!(greeting.ends_with(b"ActiveMQ"));
}

#[test]
fn a_killed_test_leaves_no_server_and_no_data() {
    const VICTIM: &str = "JTA_SERVERS_VICTIM";
    if std::env::var_os(VICTIM).is_some() {
        let server = Postgres::shared();
        eprintln!("{} {}", server.pid().unwrap(), server.folder().display());
        std::io::stdin().read_line(&mut String::new()).unwrap();
        return;
    }
    let mut victim = Command::new(std::env::current_exe().unwrap())
        .args(["a_killed_test_leaves_no_server_and_no_data", "--nocapture"])
        .env(VICTIM, "1")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(victim.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    let (pid, folder) = line.split_once(' ').unwrap();
    let left = [PathBuf::from(folder), PathBuf::from(format!("/proc/{pid}/exe"))];
    assert!(left[0].exists(), "{line}");
    victim.kill().unwrap();
    victim.wait().unwrap();
    wait_until("the server and its data are gone", || left.iter().all(|path| !path.exists()));
}
