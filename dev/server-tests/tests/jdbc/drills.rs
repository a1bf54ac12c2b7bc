//! Drills with kills over Derby and PostgreSQL, each audited a second time in plain SQL.
//!
//! `scripts/drill` runs those of the module `sized` at full size.

mod sized {
    use std::collections::BTreeMap;
    use std::fs;
    use std::process::Command;

    use jta_servers::{Derby, Postgres};
    use tempfile::TempDir;

    use crate::rig::{DERBY_JAR, TEST_CLASS_PATH, command, exits, says};

    const ROWS: &str = "SELECT id, amount FROM jta_drill";

    fn amounts(rows: &str) -> BTreeMap<&str, i64> {
        let pairs = rows.lines().map(|row| row.split_once('\t').unwrap_or_else(|| panic!("{row}")));
        pairs.map(|(id, amount)| (id, amount.parse().unwrap())).collect()
    }

    fn holds(url: &str, jar: &str, more: &str) {
        let size = std::env::var("JTA_DRILL").unwrap_or("--threads 4 --seconds 2 --kills 3".into());
        let kills = size.split("--kills ").nth(1).and_then(|rest| rest.split(' ').next()).unwrap();
        let (folder, postgres) = (TempDir::new().unwrap(), Postgres::shared().database());
        let line = format!(
            "drill --log log --resource a={url} --resource b={} --classpath {jar} {size} \
             --acks acks {more}",
            postgres.url()
        );
        let printed = exits(&mut command(folder.path(), &line), 0);
        println!("\n$ jta {line}\n{printed}");
        says(&printed, &format!("with {kills} kill"));

        // Any branch, prepared or not, gives a line that is no row, and stops the audit.
        let branches =
            "SELECT global_xid FROM SYSCS_DIAG.TRANSACTION_TABLE WHERE global_xid IS NOT NULL";
        let mut plain = Command::new("java");
        plain.args(["-XX:TieredStopAtLevel=1", "-cp", &format!("{}:{jar}", *TEST_CLASS_PATH)]);
        let in_derby = exits(plain.args(["Sql", url, branches, ROWS]).current_dir(&folder), 0);
        let (in_postgres, acks) =
            (postgres.sql(ROWS), fs::read_to_string(folder.path().join("acks")));
        let (a, b, acks) = (amounts(&in_derby), amounts(&in_postgres), acks.unwrap());
        assert!(a.keys().eq(b.keys()), "some ids are split");
        assert!(a.iter().all(|(id, amount)| *amount != 0 && amount + b[id] == 0));
        assert!(!acks.is_empty() && acks.lines().all(|id| a.contains_key(id)), "some ids are lost");
        assert_eq!(postgres.prepared(), [""; 0]);
        println!(
            "in SQL: {} ids in a, {} in b, {} acknowledged; none split, lost or prepared",
            a.len(),
            b.len(),
            acks.lines().count()
        );
    }

    #[test]
    fn derby_embedded_holds_through_kills() {
        holds("jdbc:derby:db;create=true", DERBY_JAR, "");
    }

    #[test]
    fn derby_as_a_server_holds_through_kills() {
        holds(&Derby::shared().url("drill"), Derby::CLIENT_CLASS_PATH, "");
    }

    #[test]
    fn derby_as_a_server_holds_through_kills_of_the_async_drill() {
        holds(&Derby::shared().url("tasks"), Derby::CLIENT_CLASS_PATH, "--async");
    }
}
