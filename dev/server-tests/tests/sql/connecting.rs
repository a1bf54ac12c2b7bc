//! URLs, passwords and TLS.

use jta_servers::{MariaDb, Postgres, Proxy, Server, Settings};
use jta_xa::{XaCode, XaDataSource};

use crate::driver::{Driver, Setup};
use crate::rig::{Rig, code, fails, fresh};

const SECRET: &str = "s3cr3t";

fn pasted_urls_lead_to_the_same_database(driver: Driver) {
    let (rig, user) = (Rig::new(driver), fresh());
    let (name, port) = (rig.database.name(), rig.database.port());
    rig.database.sql(&driver.pick(
        format!("CREATE ROLE {user} LOGIN PASSWORD '{SECRET}@/?&+ é'"),
        format!(
            "CREATE USER {user} IDENTIFIED BY '{SECRET}@/?&+ é'; GRANT ALL ON {name}.* TO {user}"
        ),
    ));
    let password = format!("{SECRET}%40%2F%3F%26+%20%C3%A9");
    let [short, long] = driver.pick(["postgres", "PostgreSQL"], ["mysql", "MariaDB"]);
    for url in [
        format!("{short}://{user}:{password}@127.0.0.1:{port}/{name}"),
        format!(" jdbc:{long}://127.0.0.1:{port}/{name}?user={user}&password={password}\n"),
    ] {
        let source = driver.source(&url);
        source.check().unwrap();
        let account = source.connect().unwrap().run("SELECT current_user").unwrap().unwrap();
        assert!(account.starts_with(&user), "{account}");
        assert!(source.shown.contains(&user) && !source.shown.contains(SECRET), "{}", source.shown);
    }
}

fn a_unix_socket_is_reached_by_a_parameter(driver: Driver) {
    let name = Rig::new(driver).database.name().to_owned();
    let url = if driver.is_postgres() {
        let server = Postgres::shared();
        let (folder, port) = (server.folder().display(), server.port());
        format!("postgres:///{name}?user=postgres&host={folder}&port={port}")
    } else {
        let folder = MariaDb::shared().folder().display();
        format!("mysql://root@localhost/{name}?socket={folder}/socket")
    };
    driver.source(&url).check().unwrap();
}

fn an_error_names_its_cause_and_never_the_password(driver: Driver) {
    let database = Rig::new(driver).database;
    let closed = Proxy::start(database.port());
    closed.refuse();
    let url = database.url();
    for (url, expected, words) in [
        (format!("{url}?user=nobody&"), XaCode::RM_ERR, "nobody"),
        (format!("{}?", database.url_through(&closed)), XaCode::RM_FAIL, "cannot connect to"),
        (format!("{url}?sslmod=require&"), XaCode::INVAL, "sslmod"),
        (format!("{url}?sslmode={SECRET}&"), XaCode::INVAL, "TLS mode"),
        (format!("http{url}?"), XaCode::INVAL, "must begin with"),
    ] {
        let source = driver.source_with(&format!("{url}password={SECRET}"), Setup::default());
        let error = source.and_then(|source| source.connect()).err().unwrap();
        let shown = format!("{error} {error:?}");
        assert_eq!(error.code(), expected, "{shown}");
        assert!(shown.contains(words) && !shown.contains(SECRET), "{shown}");
    }
}

fn required_tls_never_falls_back_to_plain_text(driver: Driver) {
    let url = Rig::new(driver).database.url();
    let parameter = driver.pick("sslmode=require", "ssl-mode=REQUIRED");
    let source = driver.source(&format!("{url}?{parameter}"));
    for _ in 0..2 {
        assert_eq!(code(source.connect()), XaCode::RM_ERR);
    }
}

pub(crate) fn check_tls(drivers: &[Driver], server: &Server, url: &str) {
    let certificates = server.certificates();
    let (right, wrong) = (certificates.ca.display(), certificates.wrong_ca.display());
    for driver in drivers {
        let [mode, root, full, ca] = driver.pick(
            ["sslmode", "sslrootcert", "verify-full", "verify-ca"],
            ["ssl-mode", "ssl-ca", "VERIFY_IDENTITY", "VERIFY_CA"],
        );
        let connect = |url: &str, query: String| driver.source(&format!("{url}?{query}")).connect();
        let encrypted = driver.pick(
            "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            "SELECT variable_value FROM information_schema.session_status \
             WHERE variable_name = 'Ssl_cipher'",
        );
        for query in [
            String::new(),
            format!("{mode}=require"),
            format!("{mode}={ca}&{root}={right}"),
            format!("{mode}={full}&{root}={right}"),
        ] {
            let cipher = connect(url, query).unwrap().run(encrypted).unwrap();
            assert!(cipher.is_some_and(|name| name.starts_with("TLS")), "{driver:?}");
        }
        assert_eq!(code(connect(url, format!("{mode}=disable"))), XaCode::RM_ERR, "{driver:?}");
        for query in [
            format!("{mode}={full}&{root}={wrong}"),
            format!("{mode}=require&{root}={wrong}"),
            format!("{root}={wrong}"),
            format!("{mode}={full}"),
        ] {
            let refused = connect(url, query).map(drop);
            assert_eq!(code(refused.clone()), XaCode::RM_ERR, "{driver:?} {refused:?}");
            fails(refused, "certificate");
        }
        assert!(connect(url, format!("{root}=/no/such/file")).is_err());
        let named = url.replace("127.0.0.1", "localhost");
        connect(&named, format!("{mode}={full}&{root}={right}")).unwrap();

        // The same address, under a name that the certificate lacks.
        let (url, alias) = match driver {
            Driver::MySql => continue,
            Driver::Orm(orm) if !orm.postgres => continue,
            Driver::SqlxMySql => (url.to_owned(), "tls-sni-servername=other.invalid"),
            _ => (url.replace("127.0.0.1", "other.invalid"), "hostaddr=127.0.0.1"),
        };
        connect(&url, format!("{alias}&{mode}={ca}&{root}={right}")).unwrap();
        fails(connect(&url, format!("{alias}&{mode}={full}&{root}={right}")), "not valid for");
    }
}

#[test]
fn postgres_over_tls_accepts_the_right_certificate_only() {
    let server = Postgres::start_with(Settings::new().require_tls());
    check_tls(Driver::POSTGRES, &server, &server.url());
}

#[test]
fn mariadb_over_tls_accepts_the_right_certificate_only() {
    let server = MariaDb::start_with(Settings::new().require_tls());
    check_tls(Driver::MARIADB, &server, &server.url());
}

on!(every_driver:
    pasted_urls_lead_to_the_same_database,
    a_unix_socket_is_reached_by_a_parameter,
    an_error_names_its_cause_and_never_the_password,
    required_tls_never_falls_back_to_plain_text,
);
