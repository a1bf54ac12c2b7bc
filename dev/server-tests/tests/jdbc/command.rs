//! `jta` with `jdbc:` URLs.

use std::fs;

use jta_servers::{Derby, Postgres};
use jta_xa::{Flags, Gate, XaConnection, XaDataSource, XaResource, Xid};
use tempfile::TempDir;

use crate::rig::{DERBY_JAR, Shop, command, exits, says, source};

#[test]
fn a_call_without_its_driver_is_wrong_and_shows_no_password() {
    let folder = TempDir::new().unwrap();
    for (flags, cause) in [
        ("--resource jdbc:derby:db;password=s3cret", "name them with --classpath"),
        ("--resource a=jdbc:oracle:thin:app/s3cret@db --classpath x", "name it with --xa-class"),
        ("--resource a=jdbc:;password=s3cret --classpath x", "begins with jdbc:NAME:"),
        (
            "--resource a=jdbc:derby:db --classpath x --last-resource a",
            "cannot be the last resource",
        ),
    ] {
        let printed = exits(&mut command(folder.path(), &format!("check {flags}")), 2);
        says(&printed, cause);
        assert!(!printed.contains("s3cret"), "{printed}");
    }
}

#[test]
fn check_list_and_recover_create_no_database_and_no_file() {
    let folder = TempDir::new().unwrap();
    drop(jta_tm::Manager::open(folder.path().join("log")).unwrap());
    for verb in ["check", "list --log log", "recover --log log --wait 0"] {
        let line = format!("{verb} --resource a=jdbc:derby:db;create=true --classpath {DERBY_JAR}");
        says(exits(&mut command(folder.path(), &line), 1), "Database 'db' not found");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn xa_class_sends_postgresql_through_the_bridge_and_spares_other_drivers() {
    let (folder, database) = (TempDir::new().unwrap(), Postgres::shared().database());
    let url = format!(
        "jdbc:postgresql://127.0.0.1:{}/{}?user=postgres",
        database.port(),
        database.name()
    );
    let check = |more: &str, status| {
        let line = format!("check --json --resource p={url} {more}");
        let report = exits(&mut command(folder.path(), &line), status);
        serde_json::from_str::<serde_json::Value>(&report).unwrap()["resources"].clone()
    };
    let native = check("", 0);
    let bridged = check(
        "--xa-class org.postgresql.xa.PGXADataSource --resource d=jdbc:derby:db \
         --classpath /usr/share/java/postgresql.jar --classpath mistyped.jar",
        1,
    );
    assert_eq!([&native[0]["kind"], &bridged[0]["kind"]], ["postgres", "jdbc"]);
    assert_eq!(native[0]["identity"], bridged[0]["identity"]);
    let problem = "EmbeddedXADataSource is not on the class path; there is no file mistyped.jar";
    says(&bridged[1]["problem"], problem);
}

#[test]
fn an_operator_lists_shows_and_resolves_a_branch_through_a_configuration_file() {
    let url = Derby::shared().url("operated");
    let (shop, branch) = (Shop::new(source(&url)), Xid::new(7, b"order", b"1").unwrap());
    let connection = shop.source.connect().unwrap();
    connection.start(&branch, Flags::NONE).unwrap();
    connection
        .client(Gate::open())
        .execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])
        .unwrap();
    connection.end(&branch, Flags::SUCCESS).unwrap();
    connection.prepare(&branch).unwrap();
    for sql in [
        "CALL SYSCS_UTIL.SYSCS_SET_DATABASE_PROPERTY('derby.user.app', 's3;cr&t')",
        "CALL SYSCS_UTIL.SYSCS_SET_DATABASE_PROPERTY('derby.connection.requireAuthentication', 'true')",
    ] {
        shop.run(sql).unwrap();
    }
    source(&url.replace("create=true", "shutdown=true")).connect().unwrap_err();

    let folder = shop.folder.path();
    fs::create_dir(folder.join("etc")).unwrap();
    std::os::unix::fs::symlink(Derby::CLIENT_CLASS_PATH, folder.join("etc/client.jar")).unwrap();
    let keys = "password_env = 'SHOP_PASSWORD'\nclasspath = 'client.jar'\n\
                xa_class = 'org.apache.derby.jdbc.ClientXADataSource'";
    let file = format!("[resources.shop]\nurl = '{url};user=app'\n{keys}");
    fs::write(folder.join("etc/jta.toml"), file).unwrap();
    let jta = |line: &str, password, status| {
        let line = format!("{line} --config etc/jta.toml");
        exits(command(folder, &line).env("SHOP_PASSWORD", password), status)
    };
    says(jta("list", "wrong", 1), "08004");
    says(jta("list", "s3;cr&t", 0), &branch.to_string());
    says(jta(&format!("show {branch}"), "s3;cr&t", 0), "shop");
    jta(&format!("resolve {branch} --commit --force"), "s3;cr&t", 0);
    let client = shop.source.clone().user("app").password("s3;cr&t").client().unwrap();
    assert_eq!(client.execute(&shop.sql("SELECT * FROM $t"), &[]).unwrap(), 1);
}

#[test]
fn tck_crashes_an_embedded_database_and_finds_the_defect_of_hsqldb() {
    let folder = TempDir::new().unwrap();
    let tck = |url: &str, jar: &str, status| {
        let line = format!(
            "tck --resource {url} --classpath {jar} --only restart_keeps_prepared_branches"
        );
        exits(&mut command(folder.path(), &line), status)
    };
    says(tck("jdbc:derby:db;create=true", DERBY_JAR, 0), " passed, 0 failed, 0 skipped");
    let url = "jdbc:hsqldb:file:hsql;hsqldb.lock_file=false";
    says(tck(url, "/usr/share/java/hsqldb.jar", 1), "FAILED   restart_keeps_prepared_branches");
}
