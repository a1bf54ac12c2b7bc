//! Many threads that transfer between a few accounts in two servers, in any order.

use std::thread;
use std::time::{Duration, Instant};

use jta_mysql::MySqlSource;
use jta_pool::Pool;
use jta_postgres::PgSource;
use jta_tm::{Attribute, Manager};

use crate::bank::Bank;
use crate::store::{Outcome, Store};

const ACCOUNTS: usize = 8;

/// Goes on for `span`, and until there have been some victims. Every setting is the default, but for
/// the size of the pools if one is given. Unless `across`, some transfers stay within one server.
fn transfer(threads: u64, span: Duration, pool_size: Option<usize>, across: bool) {
    let (log, stores) = (tempfile::tempdir().unwrap(), [Store::postgres(), Store::mariadb()]);
    stores.iter().for_each(|it| _ = it.database().sql("INSERT INTO account VALUES (3, 0), (4, 0)"));
    let tm = Manager::open(log.path()).unwrap();
    let [pg, my] = stores.each_ref().map(|store| store.database().url());
    let (a, b) = match pool_size {
        Some(size) => (Pool::builder().max_size(size), Pool::builder().max_size(size)),
        None => (Pool::builder(), Pool::builder()),
    };
    let banks = [
        Bank::Postgres(a.build(&tm, "a", PgSource::new(pg).unwrap()).unwrap()),
        Bank::MariaDb(b.build(&tm, "b", MySqlSource::new(my).unwrap()).unwrap()),
    ];
    let add = |account: usize, amount: i64| -> Outcome {
        let update = format!("UPDATE account SET n = n + {amount} WHERE id = {}", account % 4 + 1);
        banks[account / 4].get()?.run(&update)
    };

    let started = Instant::now();
    let work = |seed| {
        let (mut random, mut done) = (fastrand::Rng::with_seed(seed), Vec::new());
        while done.is_empty() || started.elapsed() < span || tm.stats().deadlocks < 5 {
            let (from, amount, began) =
                (random.usize(..ACCOUNTS), random.i64(1..100), Instant::now());
            let to = match across {
                true => (from ^ 4) / 4 * 4 + random.usize(..4),
                false => (from + random.usize(1..ACCOUNTS)) % ACCOUNTS,
            };
            let once = || add(from, -amount).and_then(|()| add(to, amount));
            tm.scope(Attribute::Required).run_retrying(100, once).unwrap();
            done.push((from, to, amount, began.elapsed()));
        }
        done
    };
    let done: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|seed| scope.spawn(move || work(seed))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });

    let mut expected = [0; ACCOUNTS];
    for (from, to, amount, _) in done.iter().flatten() {
        expected[*from] -= amount;
        expected[*to] += amount;
    }
    let balances =
        stores.each_ref().map(|it| it.database().sql("SELECT n FROM account ORDER BY id"));
    let balances = balances.iter().flat_map(|rows| rows.lines()).map(|n| n.parse().unwrap());
    assert_eq!(balances.collect::<Vec<i64>>(), expected);
    let stats = tm.stats();
    println!(
        "{} transfers in {:.0?}, at least {} by each thread, the slowest in {:.1?}; {} rollbacks, {} \
         of them victims of the manager; {} timeouts",
        stats.committed,
        started.elapsed(),
        done.iter().map(Vec::len).min().unwrap(),
        done.iter().flatten().map(|transfer| transfer.3).max().unwrap(),
        stats.rolled_back,
        stats.deadlocks,
        stats.timed_out
    );
    assert_eq!(stats.timed_out, 0);
}

#[test]
fn more_threads_than_connections_transfer_in_any_order_with_no_timeout() {
    transfer(12, Duration::ZERO, Some(6), true);
}

#[test]
#[ignore = "takes over a minute; CONTRIBUTING.md has the command"]
fn sixty_four_threads_transfer_for_a_minute_with_no_timeout() {
    transfer(64, Duration::from_secs(60), None, true);
}

#[test]
#[ignore = "takes over a minute; CONTRIBUTING.md has the command"]
fn sixty_four_threads_with_a_connection_each_transfer_also_within_a_server_for_a_minute_with_no_timeout()
 {
    transfer(64, Duration::from_secs(60), Some(64), false);
}
