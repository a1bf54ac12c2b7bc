//! The life of the JVM: its start, its death, and ours.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use jta_jdbc::{ErrorKind, JdbcSource};
use jta_pool::Pool;
use jta_servers::wait_until;
use jta_xa::{XaCode, XaConnection, XaDataSource, XaResource};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::rig::{Outcome, Shop, TEST_CLASS_PATH, alone, command, derby, faulty, is_running};
use crate::rig::{says, signal, source};

/// The cheapest database to start, in a JVM of its own.
fn small() -> JdbcSource {
    alone(source("jdbc:h2:mem:").identity("small"))
}

#[test]
fn a_jvm_that_dies_in_phase_two_is_restarted_and_recovery_commits() {
    let folder = TempDir::new().unwrap();
    let dying = "method=commit;fault=halt-before;password=s3cret";
    let path = folder.path().join("db");
    // The second source keeps the fault out of recovery's JVM, and shares it with the first.
    let sound = faulty(Some(&path), "").java_option("-Dtest=phase-two");
    let dying = faulty(Some(&path), dying).java_option("-Dtest=phase-two");
    let (shop, other) = (Shop::new(sound), Shop::new(derby()));
    let pool = Pool::builder().skip_registration().build(&shop.tm, "shop", dying.clone()).unwrap();
    let other_pool = Pool::new(&shop.tm, "other", derby()).unwrap();
    let (first, idle) = (dying.jvm_process_id().unwrap(), dying.connect().unwrap());

    let work = || -> Outcome {
        pool.get()?.execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])?;
        other_pool.get()?.execute(&other.sql("INSERT INTO $t VALUES (1, 0)"), &[])?;
        Ok(())
    };
    shop.tm.run(work).unwrap();
    assert_eq!((shop.ids(), other.ids()), (vec![1], vec![1]));
    assert_ne!(dying.jvm_process_id().unwrap(), first);
    assert!(!idle.is_reusable());
    let error = idle.ping().unwrap_err();
    assert_eq!(error.code(), XaCode::RM_FAIL);
    says(&error, "the JVM has ended (exit status: 3)");
    says(&error, "last words: ***");
    assert_eq!(idle.info().identity(), dying.connect().unwrap().info().identity());
    dying.stop_jvm();
}

#[test]
fn a_frozen_jvm_fails_its_calls_in_time_and_is_replaced() {
    let source = small().network_timeout(Duration::from_secs(2));
    // A busy machine can keep a sound JVM silent for that long too.
    let mut connection = None;
    wait_until("a JVM answers", || {
        connection = source.connect().ok();
        connection.is_some()
    });
    let connection = connection.unwrap();
    let frozen = source.jvm_process_id().unwrap();
    signal(frozen, Signal::STOP);
    let stat = || fs::read_to_string(format!("/proc/{frozen}/stat")).unwrap();
    wait_until("the JVM has stopped", || stat().contains(") T"));
    says(connection.ping().unwrap_err(), "no answer in 2s");
    wait_until("the JVM is killed", || !is_running(frozen));
    wait_until("another JVM answers", || source.connect().is_ok());
}

#[test]
fn the_jvm_shows_no_password_opens_no_port_and_ends_with_its_last_user() {
    let source = small().user("app").password("s3cret");
    let (client, process) = (source.client().unwrap(), source.jvm_process_id().unwrap());
    for file in ["cmdline", "environ"] {
        let bytes = fs::read(format!("/proc/{process}/{file}")).unwrap();
        assert!(!bytes.is_empty() && !String::from_utf8_lossy(&bytes).contains("s3cret"));
    }
    let table =
        |name| fs::read_to_string(format!("/proc/{process}/net/{name}")).unwrap_or_default();
    let internet = ["tcp", "tcp6", "udp", "udp6"].map(table).concat();
    let files = fs::read_dir(format!("/proc/{process}/fd")).unwrap();
    let files = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
    let sockets: Vec<_> = files
        .filter_map(|file| Some(file.to_str()?.strip_prefix("socket:[")?.replace(']', "")))
        .collect();
    assert!(!sockets.is_empty());
    assert!(sockets.iter().all(|socket| !internet.contains(&format!(" {socket} "))));

    drop(source);
    client.execute("SELECT 1", &[]).unwrap();
    drop(client);
    wait_until("the JVM is reaped", || !fs::exists(format!("/proc/{process}")).unwrap());
}

#[test]
fn a_jvm_with_a_stuck_driver_ends_after_our_sigkill_and_the_next_one_waits_for_its_lock() {
    let folder = TempDir::new().unwrap();
    let line = format!(
        "drill --log log --kills 0 --seconds 600 --threads 1 --classpath {} --xa-class \
         FaultyDataSource --resource a=jdbc:faulty:db;method=start;fault=hang;sign=stuck",
        *TEST_CLASS_PATH
    );
    let mut drill = command(folder.path(), &line).spawn().unwrap();
    wait_until("the driver is stuck", || folder.path().join("stuck").exists());
    let threads = fs::read_dir(format!("/proc/{}/task", drill.id())).unwrap();
    let children =
        threads.filter_map(|task| fs::read_to_string(task.ok()?.path().join("children")).ok());
    let old: u32 = children.collect::<String>().trim().parse().unwrap();

    let next = source(&format!("jdbc:derby:{}", folder.path().join("db").display()));
    let next = next.java_option("-Dtest=next");
    let warm = source("jdbc:derby:memory:absent").java_option("-Dtest=next");
    warm.connect().unwrap_err();
    drill.kill().unwrap();
    drill.wait().unwrap();
    next.connect().unwrap();
    wait_until("the old JVM has ended", || !is_running(old));
    next.stop_jvm();
}

#[test]
fn a_jvm_that_cannot_start_says_why() {
    let error = small().java("/no/java").client().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Setup);
    says(error, "cannot run \"/no/java\": No such file or directory (os error 2); install a JDK");
    derby().client().unwrap();
    says(small().java_option("-Xmx1").client().unwrap_err(), "Too small maximum heap");
}

#[test]
fn a_jre_is_enough_once_the_helper_is_in_the_cache() {
    let folder = TempDir::new().unwrap();
    let jre = folder.path().join("java");
    let script = r#"#!/bin/sh
case " $* " in *" -m "*) echo no jdk.compiler; exit 1 ;; esac
exec java --limit-modules java.sql,java.naming,java.management "$@"
"#;
    // Another process makes the program, since a forked copy of this one could keep it busy.
    let source_file = folder.path().join("script");
    fs::write(&source_file, script).unwrap();
    fs::set_permissions(&source_file, fs::Permissions::from_mode(0o755)).unwrap();
    assert!(
        std::process::Command::new("cp").args([&source_file, &jre]).status().unwrap().success()
    );

    let cold = small().java(&jre).cache_folder(folder.path().join("cache"));
    says(cold.client().unwrap_err(), "takes a JDK of version 11 or later (exit status: 1): no jdk");
    derby().client().unwrap();
    small().java(&jre).client().unwrap().execute("SELECT 1", &[]).unwrap();
}

#[test]
fn without_a_cache_the_helper_is_compiled_in_a_folder_that_is_removed() {
    let source = small().cache_folder("/dev/null/cache");
    let _client = source.client().unwrap();
    let line = fs::read_to_string(format!("/proc/{}/cmdline", source.jvm_process_id().unwrap()));
    let line = line.unwrap();
    let jar = line.split(['\0', ':']).find(|word| word.ends_with("jta-jdbc.jar")).unwrap();
    wait_until("the folder is removed", || !fs::exists(jar).unwrap());
    source.check().unwrap();
}

#[test]
fn a_jvm_holds_1024_connections_and_no_more() {
    let source = alone(source("jdbc:hsqldb:mem:many").identity("many"));
    let mut connections: Vec<_> = (0..1024).map(|_| source.connect().unwrap()).collect();
    says(source.connect().unwrap_err(), "at most 1024 connections");
    connections.pop();
    wait_until("there is room again", || source.connect().is_ok());
}
