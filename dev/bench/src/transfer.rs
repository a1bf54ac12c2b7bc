//! Thread `t` takes 1 from row `t` in PostgreSQL and gives it to row `t` in MariaDB.

use std::time::Duration;

use anyhow::{Result, ensure};
use jta_log_postgres::PgLog;
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_tm::Manager;
use tempfile::TempDir;

use crate::databases::{ACCOUNTS, Databases};
use crate::meter::{Load, Reading, on_threads};

const TAKE: &str = "UPDATE bench_account SET balance = balance + $1 WHERE id = $2";
const GIVE: &str = "UPDATE bench_account SET balance = balance + ? WHERE id = ?";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    Plain,
    LastResource,
    SharedLog,
}

fn audited(load: Load, run: impl FnOnce(&Databases) -> Result<Reading>) -> Result<Reading> {
    ensure!(load.threads <= ACCOUNTS, "there are only {ACCOUNTS} accounts, one for each thread");
    let databases = Databases::open()?;
    let reading = run(&databases)?;
    databases.audit()?;
    Ok(reading)
}

/// A manager with a pool on each server.
pub(crate) struct Bank {
    pub(crate) tm: Manager,
    pub(crate) postgres: Pool<PgSource>,
    pub(crate) mariadb: Pool<MySqlSource>,
    _log: TempDir,
}

impl Bank {
    pub(crate) fn open(databases: &Databases, form: Form, size: usize) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let tm = match form {
            Form::SharedLog => Manager::with_log(PgLog::open(&databases.postgres)?)?,
            _ => Manager::open(&folder)?,
        };
        let source = PgSource::new(&databases.postgres)?;
        let source = if form == Form::LastResource { source.last_resource() } else { source };
        let postgres = Pool::builder().max_size(size).build(&tm, "postgres", source)?;
        let source = MySqlSource::new(&databases.mariadb)?;
        let mariadb = Pool::builder().max_size(size).build(&tm, "mariadb", source)?;
        Ok(Self { tm, postgres, mariadb, _log: folder })
    }

    pub(crate) fn transfers(&self, load: Load) -> Result<Reading> {
        on_threads(load, |thread| {
            let id = thread as i32;
            Ok(move || {
                self.tm.run(|| {
                    self.postgres.get()?.execute(TAKE, &[&-1_i64, &id])?;
                    self.mariadb.get()?.exec_drop(GIVE, (1, id))?;
                    Ok(())
                })
            })
        })
    }

    pub(crate) fn close(self, wait: Duration) -> Result<()> {
        ensure!(self.tm.drain(wait).is_drained(), "the manager still owes something");
        Ok(())
    }
}

pub(crate) fn managed(load: Load, form: Form) -> Result<Reading> {
    audited(load, |databases| {
        let bank = Bank::open(databases, form, load.threads)?;
        let reading = bank.transfers(load)?;
        bank.close(load.time).map(|()| reading)
    })
}

/// The same two phases by hand, one statement after another, with no manager and no log.
pub(crate) fn bare(load: Load) -> Result<Reading> {
    audited(load, |databases| {
        on_threads(load, |thread| {
            let (mut postgres, mut mariadb) = databases.connect()?;
            let (take, give) = (postgres.prepare(TAKE)?, mariadb.prep(GIVE)?);
            let (id, mut count) = (thread as i32, 0_u64);
            Ok(move || {
                count += 1;
                let name = format!("'bare-{thread}-{count}'");
                postgres.batch_execute("BEGIN")?;
                postgres.execute(&take, &[&-1_i64, &id])?;
                mariadb.query_drop(format!("XA START {name}"))?;
                mariadb.exec_drop(&give, (1, id))?;
                mariadb.query_drop(format!("XA END {name}"))?;
                postgres.batch_execute(&format!("PREPARE TRANSACTION {name}"))?;
                mariadb.query_drop(format!("XA PREPARE {name}"))?;
                postgres.batch_execute(&format!("COMMIT PREPARED {name}"))?;
                Ok(mariadb.query_drop(format!("XA COMMIT {name}"))?)
            })
        })
    })
}
