//! A broker with TLS, accounts and limits: see `configured.xml`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;
use std::time::Duration;

use jta_activemq::{ActiveMqConnection, ActiveMqSource, AsyncActiveMqSource, Error, Message};
use jta_servers::{ActiveMq, Proxy, wait_until};
use jta_xa::{AsyncXaDataSource, Flags, XaCode, XaConnection, XaDataSource, XaResource, XaResult};

use crate::broker::*;

const ADMIN: &str = "user=admin&password=s3cret%2F%40%3F%23";
const GUEST: &str = "user=guest&password=s3cret";
const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/activemq-tls");

struct Configured {
    _broker: ActiveMq,
    port: u16,
    /// Hangs up on a client that is silent for 600 ms.
    impatient_port: u16,
}

static BROKER: LazyLock<Configured> = LazyLock::new(|| {
    fs::create_dir_all(FOLDER).unwrap();
    let openssl =
        |args: &str| run(Command::new("openssl").current_dir(FOLDER).args(args.split(' ')));
    for name in ["broker", "impostor"] {
        openssl(&format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name} \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 \
             -keyout {name}.key -out {name}.pem"
        ));
    }
    openssl("pkcs12 -export -in broker.pem -inkey broker.key -passout pass:store -out broker.p12");
    // The broker runs as another user, who may not be able to reach the build's folder.
    let shared = tempfile::tempdir().unwrap();
    let [key, config] = ["broker.p12", "broker.xml"].map(|name| shared.path().join(name));
    fs::copy(format!("{FOLDER}/broker.p12"), &key).unwrap();
    fs::write(&config, include_str!("configured.xml").replace("KEY", key.to_str().unwrap()))
        .unwrap();
    for path in [shared.path(), &key, &config] {
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
    let broker = ActiveMq::start_with(&format!("xbean:file:{}", config.display()));
    let ports: Vec<u16> = (broker.log().lines())
        .filter_map(|line| line.split_once("Listening for connections at: ssl://"))
        .map(|(_, address)| address.split([':', '?']).nth(1).unwrap().parse().unwrap())
        .collect();
    Configured { _broker: broker, port: ports[0], impatient_port: ports[1] }
});

fn try_url(url: &str) -> XaResult<ActiveMqConnection> {
    ActiveMqSource::new(url).unwrap().connect()
}

fn log_in(port: u16, more: &str) -> XaResult<ActiveMqConnection> {
    try_url(&url(port, &format!("sslrootcert={FOLDER}/broker.pem&{more}")))
}

#[test]
fn a_transaction_commits_over_tls_up_to_the_brokers_own_frame_limit() {
    let (connection, queue) = (log_in(BROKER.port, ADMIN).unwrap(), fresh_queue());
    let mut largest = 0;
    let xid = prepared(&connection, |client| {
        let send = |size| client.send(&queue, &Message::bytes(vec![7; size]));
        let Err(Error::TooLarge { size, limit, .. }) = send(4_000_000) else {
            panic!("it was sent")
        };
        assert_eq!(limit, 4_000_000);
        largest = 4_000_000 - (size - limit);
        assert!(matches!(send(largest + 1), Err(Error::TooLarge { .. })));
        send(largest).unwrap();
    });
    connection.commit(&xid, false).unwrap();
    assert!(take(&client(&connection), &queue).as_bytes() == Some(&vec![7; largest]));
    assert!(!format!("{connection:?} {:?}", client(&connection)).contains("s3cret"));
}

#[test]
fn a_wrong_certificate_or_name_is_refused() {
    let port = BROKER.port;
    let trusting = |host: &str, pem: &str| {
        format!("activemq://{host}:{port}?{ADMIN}&timeout_ms=120000&sslrootcert={FOLDER}/{pem}.pem")
    };
    for (url, cause) in [
        (trusting("127.0.0.1", "impostor"), "invalid peer certificate"),
        (trusting("localhost", "broker"), "not valid for name"),
    ] {
        let error = try_url(&url).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn tls_on_one_side_only_is_an_error_that_says_so() {
    for error in [try_url(&url(BROKER.port, ADMIN)), log_in(ActiveMq::shared().port(), "")] {
        let error = error.unwrap_err();
        assert_eq!(error.code(), XaCode::RM_FAIL);
        assert!(error.to_string().contains("TLS"), "{error}");
    }
}

#[test]
fn a_wrong_password_is_refused_and_not_repeated() {
    let error = log_in(BROKER.port, "user=admin&password=s3cret-not").unwrap_err();
    assert_eq!(error.code(), XaCode::RM_ERR);
    assert!(error.to_string().contains("password is invalid"), "{error}");
    assert!(!format!("{error} {error:?}").contains("s3cret"));
}

#[test]
fn an_account_without_the_identity_queue_is_told_both_ways_out() {
    let error = log_in(BROKER.port, GUEST).unwrap_err().to_string();
    assert!(error.contains("the queue jta.identity") && error.contains("?identity="), "{error}");
    let named = log_in(BROKER.port, &format!("{GUEST}&identity=eu-1")).unwrap();
    assert_eq!(named.info().identity(), "activemq:eu-1");
}

#[test]
fn a_refused_send_rolls_the_branch_back_though_the_application_ignores_it() {
    let connection = log_in(BROKER.port, &format!("{GUEST}&identity=eu-1")).unwrap();
    let queue = queue_of(&connection, &["input"]);
    let (xid, client) = begin(&connection);
    take(&client, &queue);
    assert!(matches!(client.receive("private", NOW), Err(Error::Refused { .. })));
    send(&client, &queue, "allowed");
    let refused = client.send("private", &Message::text("x")).unwrap_err();
    assert!(
        matches!(&refused, Error::Refused { class, .. } if class.ends_with("SecurityException"))
    );
    assert_eq!(code(connection.end(&xid, Flags::SUCCESS)), XaCode::RB_OTHER);
    assert_eq!(code(connection.prepare(&xid)), XaCode::RB_OTHER);
    assert!(connection.is_reusable());
    assert_eq!(drain(&connection, &queue), ["input"]);
}

#[test]
fn keep_alives_hold_an_idle_connection_open_at_either_sides_pace() {
    let idle_for_long = |port, more: &str| {
        // A loaded machine can miss so short a deadline, but only keep-alives can ever meet it.
        wait_until("an idle connection outlives the deadline", || {
            log_in(port, more).is_ok_and(|connection| {
                client(&connection).receive(&fresh_queue(), Duration::from_secs(2)).is_ok()
            })
        });
    };
    thread::scope(|threads| {
        threads.spawn(|| idle_for_long(BROKER.impatient_port, ADMIN));
        idle_for_long(BROKER.port, &format!("{ADMIN}&timeout_ms=600"));
    });
}

#[test]
fn an_interrupt_stops_a_send_that_waits_for_room() {
    let proxy = Proxy::start(BROKER.port);
    let (worker, observer) =
        (log_in(proxy.port(), ADMIN).unwrap(), log_in(BROKER.port, ADMIN).unwrap());
    let queue = format!("full.{}", fresh_queue());
    let (xid, in_branch) = begin(&worker);
    send(&in_branch, &queue, "fills the queue");
    let before = proxy.requests();
    thread::scope(|threads| {
        let stuck = threads.spawn(|| in_branch.send(&queue, &Message::text("waits")));
        wait_until("the send is on its way", || proxy.requests() > before);
        worker.interrupt(&xid).unwrap();
        assert!(matches!(stuck.join().unwrap(), Err(Error::Connection(_))));
    });
    // There is room again only once the broker has rolled back.
    send(&client(&observer), &queue, "next");
    assert_eq!(drain(&observer, &queue), ["next"]);
}

#[test]
fn a_destination_policy_cuts_a_browse_short_without_a_word() {
    let connection = log_in(BROKER.port, ADMIN).unwrap();
    let queue = format!("capped.{}", fresh_queue());
    (0..5).for_each(|_| send(&client(&connection), &queue, "m"));
    assert_eq!((texts(&connection, &queue).len(), drain(&connection, &queue).len()), (3, 5));
}

fn source_with_stale_password(more: &str) -> String {
    url(BROKER.port, &format!("sslrootcert={FOLDER}/broker.pem&user=admin&password=stale&{more}"))
}

#[tokio::test]
async fn each_new_connection_asks_the_provider_for_its_password() {
    let current = Arc::new(Mutex::new("wrong"));
    let provider = || {
        let current = Arc::clone(&current);
        move || Ok(current.lock().unwrap().to_string())
    };
    let url = source_with_stale_password("");
    let blocking = ActiveMqSource::new(&url).unwrap().password_provider(provider());
    let asynchronous = AsyncActiveMqSource::new(&url).unwrap().password_provider(provider());
    assert_eq!(code(blocking.connect()), XaCode::RM_ERR);
    assert_eq!(code(asynchronous.connect().await), XaCode::RM_ERR);
    *current.lock().unwrap() = "s3cret/@?#";
    let connections = (blocking.connect().unwrap(), asynchronous.connect().await.unwrap());
    assert!(!format!("{blocking:?} {connections:?}").contains("s3cret"));
}

#[test]
fn a_provider_that_fails_or_panics_fails_that_connection_and_shows_no_secret() {
    let source = ActiveMqSource::new(source_with_stale_password("")).unwrap();
    let failing = source.clone().password_provider(|| Err("the vault is sealed".into()));
    let panicking = source.password_provider(|| panic!("s3cret"));
    for (source, cause) in [(failing, "the vault is sealed"), (panicking, "provider panicked")] {
        let error = source.connect().unwrap_err();
        assert_eq!(error.code(), XaCode::RM_FAIL);
        assert!(error.to_string().contains(cause), "{error}");
        assert!(!format!("{error:?}").contains("s3cret"));
    }
}

#[test]
fn a_provider_that_hangs_runs_into_the_timeout_and_holds_at_most_32_threads() {
    let (vault, calls) = (Arc::new(Mutex::new(())), Arc::new(AtomicUsize::new(0)));
    let _locked = vault.lock().unwrap();
    let source = ActiveMqSource::new(url(ActiveMq::shared().port(), "timeout_ms=500")).unwrap();
    let (waited_for, counted) = (Arc::clone(&vault), Arc::clone(&calls));
    let source = source.password_provider(move || {
        counted.fetch_add(1, SeqCst);
        drop(waited_for.lock());
        Ok(String::new())
    });
    let fail = || source.connect().unwrap_err().to_string();
    wait_until("it times out", || fail().contains("provider did not answer within 500ms"));
    wait_until("it is no longer called", || {
        thread::scope(|threads| (0..16).for_each(|_| _ = threads.spawn(fail)));
        fail().contains("32 earlier calls")
    });
    wait_until("each call has begun", || calls.load(SeqCst) == 32);
}
