//! How much of their rate the writers of the transfer keep beside ten snapshots a second.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use jta_mysql::Queryable;
use jta_tm::Attribute;

use crate::compare::median;
use crate::databases::Databases;
use crate::meter::Load;
use crate::transfer::{Bank, Form};

const WRITERS: usize = 16;
const PERIOD: Duration = Duration::from_millis(100);
const TARGET: f64 = 0.8;

pub(crate) fn run(time: Duration, rounds: usize) -> Result<()> {
    let (databases, load) = (Databases::open()?, Load { threads: WRITERS, time });
    println!("| Log | Commits a second, alone | Beside snapshots | Ratio | Snapshots a second |");
    println!("|---|--:|--:|--:|--:|");
    let mut met = true;
    for (name, form) in [("file", Form::Plain), ("shared", Form::SharedLog)] {
        let bank = Bank::open(&databases, form, WRITERS + 1)?;
        let mut columns = [const { Vec::new() }; 4];
        for round in 0..rounds {
            let first = (round % 2 == 0).then(|| bank.transfers(load)).transpose()?;
            let (beside, snapshots) = beside_snapshots(&bank, load)?;
            let alone = first.map_or_else(|| bank.transfers(load), Ok)?.rate;
            let figures = [alone, beside, beside / alone, snapshots];
            columns.iter_mut().zip(figures).for_each(|(column, figure)| column.push(figure));
        }
        bank.close(Duration::from_secs(30))?;
        let [alone, beside, ratio, snapshots] = columns.map(|all| median(all).unwrap_or_default());
        println!("| {name} | {alone:.0} | {beside:.0} | {ratio:.2} | {snapshots:.1} |");
        met &= ratio >= TARGET && snapshots * PERIOD.as_secs_f64() >= 0.95;
    }
    databases.audit()?;
    ensure!(met, "the writers must keep {TARGET} of their rate beside ten snapshots a second");
    Ok(())
}

/// The commits and the snapshots of each second.
fn beside_snapshots(bank: &Bank, load: Load) -> Result<(f64, f64)> {
    let stop = AtomicBool::new(false);
    thread::scope(|threads| {
        let reader = threads.spawn(|| {
            let (start, mut count) = (Instant::now(), 0);
            while !stop.load(Relaxed) {
                ensure!(total(bank)? == 0, "a snapshot was torn");
                count += 1;
                thread::sleep((PERIOD * count).saturating_sub(start.elapsed()));
            }
            Ok(f64::from(count) / start.elapsed().as_secs_f64())
        });
        let commits = bank.transfers(load);
        stop.store(true, Relaxed);
        let snapshots = reader.join().map_err(|_| anyhow!("the reader panicked"))??;
        Ok((commits?.rate, snapshots))
    })
}

fn total(Bank { tm, postgres, mariadb, .. }: &Bank) -> Result<i64> {
    tm.scope(Attribute::Required).snapshot(&[postgres, mariadb]).run_retrying(3, || {
        let taken =
            postgres.get()?.query_one("SELECT sum(balance)::bigint FROM bench_account", &[])?;
        let given: Option<i64> =
            mariadb.get()?.query_first("SELECT sum(balance) FROM bench_account")?;
        Ok(taken.get::<_, i64>(0) + given.context("no sum")?)
    })
}
