//! `--readers`: threads that sum the amounts of all resources in one snapshot.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use jta_mysql::Queryable;
use jta_sqlx::sqlx;
use jta_tm::{Attribute, Enlister, IsolationLevel};
use jta_xa::BoxError;
use serde::{Deserialize, Serialize};

use super::rows::{REDB_PREFIX, Writer};
use super::workload::{DrillConfig, FAILURE_PAUSE, Workload};
use crate::failure::{Failure, Result};
use crate::resource::Address;

const POSTGRES_SUM: &str = "SELECT coalesce(sum(amount), 0)::bigint FROM jta_drill";
const MYSQL_SUM: &str = "SELECT CAST(coalesce(sum(amount), 0) AS SIGNED) FROM jta_drill";
const SQLITE_SUM: &str = "SELECT coalesce(sum(amount), 0) FROM jta_drill";
const NO_SNAPSHOTS: &str = "it cannot open a snapshot";

/// What one read-only transaction gave.
#[derive(Serialize, Deserialize)]
pub(super) enum Reading {
    Sum(i64),
    Failed(String),
}

#[derive(Default, Serialize)]
pub(super) struct Readings {
    snapshots: usize,
    torn: usize,
    first_torn_sum: Option<i64>,
    /// The snapshots that could not be had, or not be read.
    failed: usize,
    first_failure: Option<String>,
}

impl Readings {
    pub(super) fn add(&mut self, reading: Reading) {
        match reading {
            Reading::Sum(0) => self.snapshots += 1,
            Reading::Sum(sum) => {
                (self.snapshots, self.torn) = (self.snapshots + 1, self.torn + 1);
                self.first_torn_sum.get_or_insert(sum);
            }
            Reading::Failed(error) => {
                self.failed += 1;
                self.first_failure.get_or_insert(error);
            }
        }
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let mut lines = vec![format!("{:>9} snapshots, {} torn", self.snapshots, self.torn)];
        let failed = |first| format!("{:>9} readings failed, first: {first}", self.failed);
        lines.extend(self.first_failure.as_ref().map(failed));
        lines
    }

    /// Why the drill fails, if it does.
    pub(super) fn problem(&self) -> Option<String> {
        match self.first_torn_sum {
            Some(sum) => Some(format!(
                "a reader found the amounts to sum to {sum}; every drill on these tables must \
                 have the same log and the same resources"
            )),
            None => (self.snapshots == 0).then(|| "no snapshot opened, so none is proven".into()),
        }
    }
}

/// Refuses the resources that no reader could sum.
pub(super) fn check(config: &DrillConfig) -> Result<()> {
    let unfit = config.resources.iter().find(|resource| {
        !matches!(
            resource.address,
            Address::Postgres(_) | Address::MySql(_) | Address::Redb(_) | Address::Sqlite(_)
        )
    });
    match unfit.filter(|_| config.readers > 0) {
        Some(it) => {
            Err(Failure::usage(format!("--readers cannot sum {:?}: {NO_SNAPSHOTS}", it.name)))
        }
        None => Ok(()),
    }
}

/// Lets the readers read for as long as `work` runs.
pub(super) fn beside(
    workload: &Workload,
    config: &DrillConfig,
    sink: impl Fn(Reading) + Sync,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let stop = AtomicBool::new(false);
    let reader = || {
        while !stop.load(Ordering::Relaxed) {
            match read(workload, config) {
                Ok(sum) => sink(Reading::Sum(sum)),
                Err(error) => {
                    sink(Reading::Failed(error.to_string()));
                    thread::sleep(FAILURE_PAUSE);
                }
            }
        }
    };
    thread::scope(|threads| {
        let readers: Vec<_> = (0..config.readers).map(|_| threads.spawn(reader)).collect();
        let worked = work();
        stop.store(true, Ordering::Relaxed);
        let panics = readers.into_iter().filter_map(|reader| reader.join().err()).count();
        if panics == 0 { worked } else { Err(Failure::trouble("a reader panicked")) }
    })
}

fn read(workload: &Workload, config: &DrillConfig) -> Result<i64, BoxError> {
    let writers = &workload.worker.writers;
    let pools = writers.iter().map(Writer::pool).collect::<Option<Vec<_>>>().ok_or(NO_SNAPSHOTS)?;
    let scope = workload.recoverer.manager.scope(Attribute::Required);
    let scope = match config.without_snapshot {
        true => scope.read_only().isolation_level(IsolationLevel::RepeatableRead),
        false => scope.snapshot(&pools),
    };
    let Some(runtime) = &workload.runtime else {
        return scope.run(|| writers.iter().map(Writer::sum).sum());
    };
    runtime.block_on(scope.run_async(async {
        let mut total = 0;
        for writer in writers {
            total += writer.sum_async().await?;
        }
        Ok(total)
    }))
}

impl Writer {
    fn pool(&self) -> Option<&dyn Enlister> {
        match self {
            Self::Postgres(pool) => Some(pool),
            Self::MySql(pool) => Some(pool),
            Self::Redb(pool) => Some(pool),
            Self::Sqlite(pool) => Some(pool),
            Self::AsyncPostgres(pool) => Some(pool),
            Self::AsyncMySql(pool) => Some(pool),
            _ => None,
        }
    }

    fn sum(&self) -> Result<i64, BoxError> {
        match self {
            Self::Postgres(pool) => Ok(pool.get()?.query_one(POSTGRES_SUM, &[])?.try_get(0)?),
            Self::MySql(pool) => Ok(pool.get()?.query_first_opt(MYSQL_SUM)?.ok_or("no row")??),
            Self::Sqlite(pool) => Ok(pool.get()?.query_row(SQLITE_SUM, (), |row| row.get(0))?),
            Self::Redb(pool) => {
                let rows = pool.get()?.scan(REDB_PREFIX)?;
                rows.iter().map(|(_, amount)| Ok(str::from_utf8(amount)?.parse::<i64>()?)).sum()
            }
            _ => Err(NO_SNAPSHOTS.into()),
        }
    }

    async fn sum_async(&self) -> Result<i64, BoxError> {
        match self {
            Self::AsyncPostgres(pool) => {
                Ok(pool.get().await?.query_one(POSTGRES_SUM, &[]).await?.try_get(0)?)
            }
            Self::AsyncMySql(pool) => {
                Ok(sqlx::query_scalar(MYSQL_SUM).fetch_one(&mut pool.get().await?).await?)
            }
            blocking => blocking.sum(),
        }
    }
}
