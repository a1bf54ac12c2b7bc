//! A driver that the bridge does not know, and that misbehaves.

use std::time::Duration;

use jta_jdbc::ErrorKind;
use jta_pool::Pool;
use jta_servers::wait_until;
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource};

use crate::rig::{Outcome, Shop, derby, faulty, jdbc_error, says, xid};

/// The answer to a commit of one row, and whether the row is there afterwards.
fn commit(properties: &str, one_phase: bool) -> (XaCode, bool) {
    let (shop, branch) = (Shop::new(derby()), xid());
    let connection = faulty(None, properties).connect().unwrap();
    connection.start(&branch, Flags::NONE).unwrap();
    connection
        .client(Gate::open())
        .execute(&shop.sql("INSERT INTO $t VALUES (1, 0)"), &[])
        .unwrap();
    connection.end(&branch, Flags::SUCCESS).unwrap();
    let voted = if one_phase { Ok(()) } else { connection.prepare(&branch).map(drop) };
    let error = voted.and_then(|()| connection.commit(&branch, one_phase)).unwrap_err();
    drop(connection);
    // After a no vote the manager makes no further call, and a lock would stop the read.
    if !error.code().is_rollback() {
        let recovery = shop.source.connect().unwrap();
        let gone = || recovery.rollback(&branch).is_err_and(|error| error.code() == XaCode::NOTA);
        wait_until("the branch is gone", gone);
    }
    (error.code(), shop.ids() == [1])
}

#[test]
fn an_exception_is_never_success_and_an_unknown_outcome_is_rmfail() {
    for (properties, one_phase, expected) in [
        ("method=prepare;fault=throw-before;code=0", false, (XaCode::RM_FAIL, false)),
        ("method=prepare;fault=throw-after;code=3", false, (XaCode::RM_FAIL, false)),
        ("method=prepare;fault=throw-after;code=-3", false, (XaCode::RM_FAIL, false)),
        ("method=commit;fault=throw-before;code=0", false, (XaCode::RM_FAIL, false)),
        ("method=commit;fault=throw-after;code=4711", false, (XaCode::RM_FAIL, true)),
        ("method=commit;fault=throw-after;code=-3", true, (XaCode::RM_FAIL, true)),
        ("method=commit;fault=bug", true, (XaCode::RM_FAIL, false)),
    ] {
        assert_eq!(commit(properties, one_phase), expected, "{properties}");
    }
}

#[test]
fn a_no_vote_leaves_no_locks_even_if_the_driver_keeps_the_branch() {
    for (properties, one_phase, code) in [
        ("method=prepare;fault=throw-before;code=103", false, XaCode::RB_INTEGRITY),
        ("method=prepare;fault=throw-before;code=-3", false, XaCode::RB_OTHER),
        ("method=commit;fault=throw-before;code=102", true, XaCode::RB_DEADLOCK),
        ("method=end;fault=throw-before;code=-3", true, XaCode::RB_OTHER),
    ] {
        assert_eq!(commit(properties, one_phase), (code, false), "{properties}");
    }
}

#[test]
fn a_conflict_after_the_vote_is_no_rollback() {
    for (code, expected) in [(0, XaCode::RM_FAIL), (-7, XaCode::RM_FAIL), (-3, XaCode::RM_ERR)] {
        for method in ["commit", "rollback"] {
            let (shop, branch) = (Shop::new(derby()), xid());
            let properties = format!("method={method};fault=conflict;code={code}");
            let connection = faulty(None, &properties).connect().unwrap();
            connection.start(&branch, Flags::NONE).unwrap();
            let insert = shop.sql("INSERT INTO $t VALUES (1, 0)");
            connection.client(Gate::open()).execute(&insert, &[]).unwrap();
            connection.end(&branch, Flags::SUCCESS).unwrap();
            connection.prepare(&branch).unwrap();
            let answer = match method {
                "commit" => connection.commit(&branch, false),
                _ => connection.rollback(&branch),
            };
            shop.source.connect().unwrap().commit(&branch, false).unwrap();
            assert_eq!(
                (answer.unwrap_err().code(), shop.ids()),
                (expected, vec![1]),
                "{properties}"
            );
        }
    }
}

#[test]
fn work_after_the_database_has_dropped_the_association_is_never_committed() {
    let shop = Shop::new(faulty(None, "method=prepareStatement;fault=abandon;code=2"));
    shop.tm.run(|| (1..=3).try_for_each(|id| shop.insert(id))).unwrap_err();
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn in_an_unknown_database_any_failed_statement_ends_the_transaction() {
    let shop = Shop::new(faulty(None, ""));
    let work = || -> Outcome {
        shop.insert(1)?;
        assert_eq!(jdbc_error(&shop.insert(1).unwrap_err()).xa_code(), Some(XaCode::RB_INTEGRITY));
        Ok(())
    };
    says(shop.tm.run(work).unwrap_err(), "23505");
    assert_eq!(shop.ids(), [0; 0]);
}

#[test]
fn a_driver_that_prints_and_reads_disturbs_nothing() {
    let shop = Shop::new(faulty(None, "fault=print"));
    shop.tm.run(|| shop.insert(1)).unwrap();
    assert_eq!(shop.ids(), [1]);
}

#[test]
fn recovery_commits_a_branch_whose_commit_failed() {
    let shop = Shop::new(faulty(None, "method=commit;fault=throw-before;code=-7"));
    let other = Shop::new(derby());
    let pool = Pool::new(&shop.tm, "other", derby()).unwrap();
    let work = || -> Outcome {
        pool.get()?.execute(&other.sql("INSERT INTO $t VALUES (1, 0)"), &[])?;
        shop.insert(1)
    };
    shop.tm.run(work).unwrap();
    assert_eq!((shop.ids(), other.ids()), (vec![1], vec![1]));
}

#[test]
fn an_error_repeats_neither_a_password_nor_a_control_character() {
    let in_url = faulty(None, "method=execute;fault=bug;password=s3cret");
    let given = faulty(None, "method=execute;fault=bug").password("s3cret too");
    let provided =
        faulty(None, "method=execute;fault=bug").password_provider(|| Ok("s3cret 3".into()));
    for source in [in_url, given, provided] {
        let client = source.clone().identity("named").client().unwrap();
        let error = client.execute("VALUES 1", &[]).unwrap_err();
        assert_eq!(error.to_string(), "java.lang.IllegalStateException: \\u{1b}[31m***");
        assert!(!format!("{error:?} {source:?} {client:?}").contains("s3cret"));
    }
}

#[test]
fn a_password_provider_that_fails_or_panics_fails_the_connection() {
    let fails = derby().password_provider(|| Err("the vault is sealed".into()));
    says(fails.client().unwrap_err(), "password provider: the vault is sealed");
    says(derby().password_provider(|| panic!()).client().unwrap_err(), "it panicked");
}

#[test]
fn at_most_256_calls_of_password_providers_hang() {
    let (_release, held) = std::sync::mpsc::channel::<String>();
    let held = std::sync::Mutex::new(held);
    let hangs = derby().password_provider(move || Ok(held.lock().unwrap().recv()?));
    let hangs = hangs.connect_timeout(Duration::from_millis(1));
    for _ in 0..256 {
        says(hangs.connect().unwrap_err(), "password provider: no answer in");
    }
    let error = hangs.connect_timeout(jta_servers::PATIENCE).connect().unwrap_err();
    assert_eq!(error.code(), XaCode::RM_FAIL);
    says(error, "256 of its calls have not returned");
}

#[test]
fn a_wrong_url_class_or_property_is_named() {
    for url in ["", "derby:db", "jdbc:", "jdbc::db", "postgres://app:s3cret@db/x"] {
        let error = jta_jdbc::JdbcSource::new(url).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Setup);
        assert!(!error.to_string().contains("s3cret"));
    }
    for (source, cause) in [
        (crate::rig::source("jdbc:other:db"), "does not tell the driver's XADataSource"),
        (derby().xa_class("no.Such"), "the class no.Such is not on the class path"),
        (derby().xa_class("java.lang.String"), "java.lang.String is no javax.sql.XADataSource"),
        (derby().property("colour", "red"), "has no property colour"),
        (faulty(None, "code=s3cret"), "the property code takes a value of type int"),
        (crate::rig::source("jdbc:derby:memory:absent"), "not found"),
    ] {
        let error = source.connect().unwrap_err();
        assert_eq!(error.code(), XaCode::RM_ERR, "{error}");
        says(error, cause);
    }
}
