//! Compares the two databases with each other, and with what the callers were told. It reads them
//! through the servers' own command-line clients.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use jta_servers::Database;

use super::instance::Answers;
use super::servers::Servers;
use super::service::Transfer;

fn ids(database: &Database, table: &str) -> Result<BTreeSet<i64>> {
    database.sql(&format!("SELECT id FROM {table}")).lines().map(|id| Ok(id.parse()?)).collect()
}

pub(super) fn run(servers: &Servers, answers: &[Answers]) -> Result<()> {
    let [postgres, mariadb] = &servers.databases();
    let (taken, given) = (ids(postgres, "transfer")?, ids(mariadb, "transfer")?);
    let attempts = ids(postgres, "attempt")?;
    let told = |list: fn(&Answers) -> &Vec<i64>| answers.iter().flat_map(list);
    let (committed, rolled_back) = (told(|a| &a.committed), told(|a| &a.rolled_back));
    println!(
        "\n{} transfers are stored. Callers were told of {} commits, {} rollbacks and {} unknown \
         outcomes.\n",
        taken.len(),
        committed.clone().count(),
        rolled_back.clone().count(),
        told(|a| &a.unknown).count()
    );
    let balance = |database: &Database| database.number("SELECT sum(balance) FROM account");
    let stored = taken.len() as i64;
    let unaccounted = (balance(postgres) + stored).abs() + (balance(mariadb) - stored).abs();
    let nested = taken.iter().filter(|id| Transfer(**id).is_nested());
    let findings = [
        ("transfers in one database only", taken.symmetric_difference(&given).count()),
        ("commits that are not stored", committed.filter(|id| !taken.contains(id)).count()),
        ("rollbacks that are stored", rolled_back.filter(|id| taken.contains(id)).count()),
        ("heuristic outcomes", told(|a| &a.heuristic).count()),
        ("lost commits of RequiresNew", nested.filter(|id| !attempts.contains(id)).count()),
        ("money that no transfer explains", unaccounted as usize),
        ("branches left prepared", postgres.prepared().len() + mariadb.prepared().len()),
    ];
    println!("| Audit | Found |\n|---|--:|");
    findings.iter().for_each(|(what, count)| println!("| {what} | {count} |"));
    ensure!(findings.iter().all(|(_, count)| *count == 0), "the audit is not clean");
    Ok(())
}
