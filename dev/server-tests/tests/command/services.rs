//! The command as a caller and as a callee, and the participant in Python.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use jta_servers::{Postgres, wait_until};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::balancer::Balancer;
use crate::workdir::{Running, WorkDir};

const TOKEN: &str = "s3cret-t0ken";
/// Cases of each kind, for a quick run.
const SOME_CASES: &str = "--only two_phase_commit --only longest_xid --only loser_of_a_deadlock \
    --only interrupt_ends --only vote_after_a_failed --only scan_lists --only closing_the_connection";

pub(crate) fn with_token() -> WorkDir {
    let mut dir = WorkDir::new();
    dir.environment.push(("JTA_PEER_TOKEN", TOKEN.to_owned()));
    dir
}

/// Waits until a drill serves.
#[track_caller]
pub(crate) fn port_of(drill: &mut Running) -> u16 {
    let mut port = None;
    wait_until("the drill serves", || {
        assert!(drill.is_running(), "{:#?}", drill.end());
        let said = drill.errors_so_far();
        port = said.split_once("127.0.0.1:").and_then(|(_, s)| s.split_once('\n')?.0.parse().ok());
        port.is_some()
    });
    port.unwrap()
}

fn serve(dir: &WorkDir, options: &str) -> (Running, u16) {
    let mut callee = dir.start(&format!("drill --serve 127.0.0.1:0 --seconds 3600 {options}"));
    let port = port_of(&mut callee);
    (callee, port)
}

#[test]
fn a_drill_that_is_killed_stays_atomic_with_a_drill_that_serves() {
    let dir = with_token();
    let (mut callee, port) = serve(&dir, "--timeout 5");
    let places = format!("--log log --resource a=redb:a --resource b=HTTP://127.0.0.1:{port}/");
    let drill = dir.jta(&format!("drill {places} --threads 2 --seconds 0.5 --kills 2"));
    drill.exits(0).says("the audit holds").hides(TOKEN);
    let mut tasks =
        dir.start(&format!("drill {places} --seconds 3600 --kills 0 --async --acks acks"));
    dir.wait_for_commits("acks", &mut tasks);
    tasks.interrupt().exits(0).says("the audit holds");
    dir.jta(&format!("recover {places}")).exits(0);
    dir.jta(&format!("list {places}")).exits(0).says("0 unfinished");
    callee.interrupt().exits(0).says("0 transactions left unfinished").hides(TOKEN);
}

#[test]
fn a_drill_that_serves_kills_its_own_process_when_asked() {
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let drill = with_token().jta(&format!("drill --serve {address} --kills 2 --seconds 0.2"));
    assert_eq!(drill.exits(0).says("through 2 kills").err.matches("serving on").count(), 3);
}

#[test]
fn neither_side_starts_without_a_token_and_a_wrong_one_is_named() {
    let (mut dir, other) = (WorkDir::new(), with_token());
    let (_callee, port) = serve(&other, "");
    let check = format!("check --resource b=http://127.0.0.1:{port}");
    dir.environment.push(("JTA_PEER_TOKEN", String::new()));
    dir.jta("drill --serve 127.0.0.1:0 --log log").exits(2).says("JTA_PEER_TOKEN");
    assert!(!dir.path("log").exists());
    dir.jta(&check).exits(2).says("JTA_PEER_TOKEN");
    other.jta("drill --serve nowhere").exits(2).says("HOST:PORT");

    dir.environment = vec![("JTA_PEER_TOKEN", "wr0ng".to_owned()), ("OWN", TOKEN.to_owned())];
    dir.jta(&check).exits(1).says("does not accept this caller's token").hides("wr0ng");
    let config = format!("[resources.b]\nurl = 'http://127.0.0.1:{port}'\npassword_env = 'OWN'");
    dir.write("jta.toml", config);
    dir.jta("check --config jta.toml").exits(0).hides(TOKEN);
}

#[test]
fn an_https_peer_is_called_only_under_an_authority_that_is_trusted() {
    let dir = with_token();
    for (name, more) in [
        ("ca", ""),
        ("other", ""),
        (
            "server",
            "-CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
                    -addext subjectAltName=IP:127.0.0.1",
        ),
    ] {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {more}"
        );
        let mut openssl = Command::new("openssl");
        let made = openssl.args(words.split_whitespace()).current_dir(dir.path("")).output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    }
    #[allow(deprecated, reason = "ring is the provider that the workspace builds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth().with_single_cert(
        vec![CertificateDer::from_pem_file(dir.path("server.pem")).unwrap()],
        PrivateKeyDer::from_pem_file(dir.path("server.key")).unwrap(),
    );
    let balancer = Balancer::start(1, Some(Arc::new(tls.unwrap())));
    let (_callee, port) = serve(&dir, "");
    balancer.lead(0, port);

    let peer = |host, ca| format!("--resource https://{host}:{}?sslrootcert={ca}", balancer.port);
    dir.jta(&format!("tck {} --only two_phase_commit_applies", peer("127.0.0.1", "ca.pem")))
        .exits(0)
        .says("1 passed");
    dir.jta(&format!("check {}", peer("127.0.0.1", "other.pem"))).exits(1).says("certificate");
    dir.jta(&format!("check {}", peer("localhost", "ca.pem"))).exits(1).says("certificate");
}

fn conforms(dir: &WorkDir, port: u16, cases: &str) {
    let ended =
        dir.start(&format!("tck --resource http://127.0.0.1:{port} {cases}")).end_whenever();
    println!("{}", ended.exits(0).says(" 0 failed").out.lines().last().unwrap());
}

fn the_rust_callee_passes(cases: &str) {
    let (dir, url) = (with_token(), Postgres::shared().database().url());
    let (_callee, port) = serve(&dir, &format!("--resource a={url} --timeout 60"));
    conforms(&dir, port, cases);
}

struct Python(Child);

impl Drop for Python {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn the_python_participant_passes(cases: &str) {
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/python/participant.py");
    // Debian's own Python is the one that has Debian's psycopg.
    let mut command = Command::new("/usr/bin/python3");
    let (dir, db) = (with_token(), Postgres::shared().database());
    command.args([program, &db.url(), "0"]);
    let child = command.env("JTA_PEER_TOKEN", TOKEN).stdout(Stdio::piped()).spawn();
    let (mut python, mut line) = (Python(child.unwrap()), String::new());
    BufReader::new(python.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    let port = line.trim().rsplit(':').next().unwrap().parse().expect("it did not start");
    conforms(&dir, port, cases);
    // Other data must not be listed under the identity that it started with.
    db.sql("UPDATE jta_participant SET identity = gen_random_uuid()");
    dir.jta(&format!("check --resource http://127.0.0.1:{port}")).exits(1).says("XAER_RMFAIL");
}

#[test]
fn the_rust_callee_passes_some_cases_of_the_suite() {
    the_rust_callee_passes(SOME_CASES);
}

#[test]
fn the_python_participant_passes_some_cases_of_the_suite() {
    the_python_participant_passes(SOME_CASES);
}

#[test]
#[ignore = "takes a minute; scripts/chain runs it"]
fn the_rust_callee_passes_the_whole_suite() {
    the_rust_callee_passes("");
}

#[test]
#[ignore = "takes a minute; scripts/chain runs it"]
fn the_python_participant_passes_the_whole_suite() {
    the_python_participant_passes("");
}
