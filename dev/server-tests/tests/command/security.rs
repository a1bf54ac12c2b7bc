//! Passwords and TLS.

use std::fs;

use jta_servers::{MariaDb, Postgres, Settings};

use crate::pair::{Pair, flags, log_id};
use crate::workdir::WorkDir;

const SECRET: &str = "s3cret";

#[test]
fn no_mistake_makes_the_command_repeat_a_password() {
    let dir = WorkDir::new();
    let port = Postgres::shared().port();
    for url in [
        format!("postgres://app:{SECRET}@127.0.0.1:{port}/absent"),
        format!("jdbc:postgresql://127.0.0.1:{port}/absent?user=app&password={SECRET}"),
        format!("postgres://app:a/{SECRET}@127.0.0.1:{port}/absent"),
        format!("postgres://app:a?{SECRET}=b@127.0.0.1:{port}/absent"),
        format!("postgres://app:a {SECRET}@127.0.0.1:{port}/absent"),
        format!("postgres:/app:{SECRET}@127.0.0.1/absent"),
        format!("postgress://app:{SECRET}@127.0.0.1/absent"),
        format!("app:{SECRET}@127.0.0.1/absent?sslmode=disable"),
        format!("activemq://app:{SECRET}@127.0.0.1:port"),
        format!("host=127.0.0.1,password={SECRET}"),
    ] {
        for line in [
            "URL",
            "list URL",
            "show URL",
            "list --resorce=a=URL",
            "list --resource a=URL",
            "list --log URL",
            "list --config URL",
            "check --json --resource URL",
            "check --resource URL --resource URL",
            "recover --log log --resource URL",
            "drill --log URL --resource a=redb:a",
            "drill --threads=URL",
            "drill --last-resource URL",
            "tck --resource URL",
        ] {
            let ended = dir.jta(&line.replace("URL", &url));
            assert!(!ended.hides(SECRET).status.success(), "{line} with {url}");
        }
        for config in [
            "log = URL",
            "log = 'URL",
            "lgo = 'URL'",
            "'URL' = 1",
            "resources = 'URL'",
            "log.url_env = 'URL'",
        ] {
            dir.write("jta.toml", config.replace("URL", &url));
            dir.jta("list --config jta.toml").exits(2).hides(SECRET);
        }
    }
}

#[test]
fn passwords_come_from_the_environment_or_the_url_and_reach_no_command_line() {
    let (mut dir, pair) = (WorkDir::new(), Pair::new());
    let ([a, b], password) = (&pair.0, format!("{SECRET} @/?&=%+é"));
    a.sql(&format!(
        "CREATE ROLE with_password; CREATE ROLE teller LOGIN PASSWORD '{password}' IN ROLE with_password; \
         GRANT CREATE ON SCHEMA public TO teller"
    ));
    b.sql(&format!(
        "CREATE USER teller IDENTIFIED BY '{password}'; \
         GRANT SELECT, INSERT, UPDATE, DELETE, CREATE ON {}.* TO teller",
        b.name()
    ));
    let urls =
        |account: &str| [a.url().replace("postgres@", account), b.url().replace("root@", account)];
    let wrong = flags(urls(&format!("teller:{SECRET}@")));
    dir.jta(&format!("check {wrong}"))
        .exits(1)
        .says("authentication failed")
        .says("denied")
        .hides(SECRET);
    let encoded = urls(&format!("teller:{SECRET}%20%40%2F%3F%26%3D%25%2B%C3%A9@"));
    dir.jta(&format!("check {}", flags(encoded.clone()))).exits(0).hides(SECRET);

    let [plain, _] = urls("teller@");
    dir.environment = vec![("PASSWORD", password), ("URL", encoded[1].clone())];
    let account = format!("url = '{plain}'\npassword_env = 'PASSWORD'");
    dir.write(
        "jta.toml",
        format!("[log]\n{account}\n[resources.a]\n{account}\n[resources.b]\nurl_env = 'URL'"),
    );
    let mut drill =
        dir.start("drill --config jta.toml --lease 1 --kills 1 --seconds 600 --acks acks");
    dir.wait_for_commits("acks", &mut drill);
    let is_child = |stat: String| {
        stat.rsplit(") ").next().unwrap().split(' ').nth(1) == Some(&drill.id().to_string())
    };
    let mut processes = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    let child = processes.find(|path| fs::read_to_string(path.join("stat")).is_ok_and(is_child));
    let command_line = fs::read_to_string(child.unwrap().join("cmdline")).unwrap();
    assert_eq!(
        command_line.split_terminator('\0').skip(1).collect::<Vec<_>>(),
        ["drill", "--child"]
    );
    drill.interrupt().exits(0).hides(SECRET);
    pair.audit_balanced(&log_id(&dir, &a.url()), &dir.lines("acks"));
}

#[test]
fn servers_that_require_tls_work_and_a_wrong_certificate_is_refused() {
    let tls = || Settings::new().require_tls();
    let (postgres, mariadb) = (Postgres::start_with(tls()), MariaDb::start_with(tls()));
    let (dir, pair) = (WorkDir::new(), Pair::of(postgres.database(), mariadb.database()));
    let urls = |right: bool| {
        let mut certificates = [postgres.certificates(), mariadb.certificates()].into_iter();
        pair.urls().map(|url| {
            let files = certificates.next().unwrap();
            let authority = if right { &files.ca } else { &files.wrong_ca };
            format!("{url}?sslmode=verify-full&sslrootcert={}", authority.display())
        })
    };
    for refused in [urls(false), pair.urls().map(|url| url + "?sslmode=disable")] {
        let report = dir.jta(&format!("check --json {}", flags(refused.clone()))).exits(1).json();
        assert_eq!([0, 1].map(|i| report["resources"][i]["fit"].clone()), [false, false]);
        dir.jta(&format!("drill --log {}", refused[0])).exits(1);
    }
    let (log, flags) = (urls(true)[0].clone(), flags(urls(true)));
    for mode in ["", "--async"] {
        let size = "--kills 1 --seconds 0.5 --lease 1 --acks acks";
        dir.jta(&format!("drill --log {log} {flags} {size} {mode}")).exits(0);
    }
    pair.audit_balanced(&log_id(&dir, &log), &dir.lines("acks"));
}
