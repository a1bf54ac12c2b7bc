//! How the rate of commits changes from 1 to 1,000 callers, on pools with the default settings.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use jta_mysql::{MySqlSource, Queryable};
use jta_pool::{AsyncPool, Pool};
use jta_postgres::{AsyncPgSource, PgSource};
use jta_tm::{Attribute, Manager};

use crate::compare::median;
use crate::databases::Databases;
use crate::meter::{Load, Meter, Reading, on_threads};

const CALLERS: [usize; 6] = [1, 4, 12, 50, 200, 1_000];
/// The others are compared with this many callers, who never have to wait for a connection of
/// their own.
const BASELINE: usize = 12;
/// Each caller has two rows of its own, so callers wait only for connections.
const ROWS: usize = 2_000;
const POSTGRES: &str = "UPDATE bench_overload SET n = n + 1 WHERE id = $1";
const MARIADB: &str = "UPDATE bench_overload SET n = n + 1 WHERE id = ?";

/// Runs one workload. It counts the transactions that fail, and goes on.
type Workload = fn(&Manager, &Databases, Load, &Arc<AtomicU64>) -> Result<Reading>;

const WORKLOADS: [(&str, Workload); 3] = [
    ("opposite-orders", opposite_orders),
    ("requires-new", requires_new),
    ("requires-new-async", requires_new_async),
];

pub(crate) fn run(time: Duration, rounds: usize) -> Result<()> {
    let databases = Databases::open()?;
    let (mut postgres, mut mariadb) = databases.connect()?;
    let rows: Vec<_> = (0..ROWS).map(|id| format!("({id}, 0)")).collect();
    for statement in [
        "CREATE TABLE IF NOT EXISTS bench_overload (id int PRIMARY KEY, n bigint)",
        "TRUNCATE TABLE bench_overload",
        &format!("INSERT INTO bench_overload VALUES {}", rows.join(", ")),
    ] {
        postgres.batch_execute(statement)?;
        mariadb.query_drop(statement)?;
    }
    let heads = CALLERS.map(|callers| callers.to_string()).join(" | ");
    println!("| Callers | {heads} | Commits a second with {BASELINE} | Failed |");
    println!("|---|{}", "--:|".repeat(CALLERS.len() + 2));
    for (name, workload) in WORKLOADS {
        let (mut rates, failed) = (CALLERS.map(|_| Vec::new()), Arc::default());
        for round in 0..rounds {
            let mut runs: Vec<_> = CALLERS.into_iter().zip(&mut rates).collect();
            if round % 2 == 1 {
                runs.reverse();
            }
            for (threads, rates) in runs {
                let folder = tempfile::tempdir()?;
                let tm = Manager::open(&folder)?;
                rates.push(workload(&tm, &databases, Load { threads, time }, &failed)?.rate);
                ensure!(tm.drain(Duration::from_secs(30)).is_drained(), "{name} left work open");
            }
        }
        let rates = rates.map(|rates| median(rates).unwrap_or_default());
        let baseline = CALLERS.iter().position(|callers| *callers == BASELINE);
        let baseline = rates[baseline.context("the baseline was not run")?];
        ensure!(baseline > 0.0, "{name} committed nothing with {BASELINE} callers");
        let ratios = rates.map(|rate| format!("{:.2}", rate / baseline)).join(" | ");
        println!("| `{name}` | {ratios} | {baseline:.0} | {} |", failed.load(Relaxed));
    }
    Ok(())
}

/// Counts a failure. The caller then runs the transaction again, so only commits count as laps.
fn has_failed(result: Result<()>, failed: &AtomicU64) -> Result<bool> {
    let Err(error) = result else { return Ok(false) };
    failed.fetch_add(1, Relaxed);
    match error.downcast_ref::<jta_tm::Error>().and_then(jta_tm::Error::cause) {
        Some(jta_tm::Cause::Limit) => Ok(true),
        _ => Err(error),
    }
}

fn on_callers(
    tm: &Manager,
    load: Load,
    failed: &AtomicU64,
    work: impl Fn(i32) -> Result<()> + Sync,
) -> Result<Reading> {
    let work = &work;
    on_threads(load, |caller| {
        Ok(move || {
            while has_failed(tm.run(|| work(caller as i32)), failed)? {}
            Ok(())
        })
    })
}

fn opposite_orders(
    tm: &Manager,
    databases: &Databases,
    load: Load,
    failed: &Arc<AtomicU64>,
) -> Result<Reading> {
    let postgres = Pool::new(tm, "postgres", PgSource::new(&databases.postgres)?)?;
    let mariadb = Pool::new(tm, "mariadb", MySqlSource::new(&databases.mariadb)?)?;
    let write = |id: i32, step: i32| match (id + step) % 2 {
        0 => Ok(postgres.get()?.execute(POSTGRES, &[&id]).map(drop)?),
        _ => anyhow::Ok(mariadb.get()?.exec_drop(MARIADB, (id,))?),
    };
    on_callers(tm, load, failed, |id| write(id, 0).and_then(|()| write(id, 1)))
}

fn requires_new(
    tm: &Manager,
    databases: &Databases,
    load: Load,
    failed: &Arc<AtomicU64>,
) -> Result<Reading> {
    let postgres = Pool::new(tm, "postgres", PgSource::new(&databases.postgres)?)?;
    let write = |id: i32| anyhow::Ok(postgres.get()?.execute(POSTGRES, &[&id]).map(drop)?);
    on_callers(tm, load, failed, |id| {
        write(2 * id)?;
        tm.scope(Attribute::RequiresNew).run(|| write(2 * id + 1))
    })
}

fn requires_new_async(
    tm: &Manager,
    databases: &Databases,
    load: Load,
    failed: &Arc<AtomicU64>,
) -> Result<Reading> {
    async fn write(pool: &AsyncPool<AsyncPgSource>, id: i32) -> Result<()> {
        Ok(pool.get().await?.execute(POSTGRES, &[&id]).await.map(drop)?)
    }

    let (runtime, meter) = (tokio::runtime::Runtime::new()?, Meter::default());
    let source = AsyncPgSource::new(&databases.postgres)?;
    let pool = runtime.block_on(AsyncPool::new(tm, "postgres", source))?;
    let spawn = |id: i32| {
        let (tm, pool, failed) = (tm.clone(), pool.clone(), Arc::clone(failed));
        let mut tally = meter.tally();
        runtime.spawn(async move {
            let work = || async {
                write(&pool, 2 * id).await?;
                tm.scope(Attribute::RequiresNew).run_async(write(&pool, 2 * id + 1)).await
            };
            while tally.lap() {
                while has_failed(tm.run_async(work()).await, &failed)? {}
            }
            Ok(tally)
        })
    };
    let tasks: Vec<_> = (0..load.threads as i32).map(spawn).collect();
    meter.conduct(load, || tasks.into_iter().map(|task| runtime.block_on(task)?).collect())
}
