//! The `on_connect` hook, and resets between borrowers.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use jta_api::Cause;
use jta_pool::{Builder, Pool};
use jta_tck::script::{ScriptedClient, ScriptedSource};

use crate::bench::{Bench, Outcome, assert_fails};

fn builder() -> Builder<Pool<ScriptedSource>> {
    Pool::builder().max_size(1)
}

/// Runs three transactions that borrow twice each, and counts the hook's runs.
fn hook_runs(builder: Builder<Pool<ScriptedSource>>) -> (Bench, usize) {
    let runs = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&runs);
    let bench = Bench::new(builder.on_connect(move |_| {
        counter.fetch_add(1, Relaxed);
        Ok(())
    }));
    for _ in 0..3 {
        bench.tm.run(|| bench.write("a").and_then(|()| bench.write("b"))).unwrap();
    }
    (bench, runs.load(Relaxed))
}

#[test]
fn the_hook_runs_once_for_each_connection() {
    assert_eq!(hook_runs(builder()).1, 1);
}

#[test]
fn a_connection_that_cannot_be_reset_is_replaced_and_set_up() {
    let (bench, runs) = hook_runs(builder().reset_sessions(true));
    assert!(matches!(bench.connections()[..], [a, b, c] if a != b && b != c));
    assert_eq!(runs, 3);
}

#[test]
fn the_hooks_work_is_no_part_of_the_borrowers_transaction() {
    let bench = Bench::new(builder().on_connect(|client| Ok(client.write("set up", "yes")?)));
    assert_fails(bench.tm.run(|| bench.write("k").and(Outcome::Err("undo".into()))), "undo");
    assert_eq!((bench.has("set up"), bench.has("k")), (true, false));
}

#[test]
fn a_hook_that_goes_wrong_lends_nothing_and_says_why() {
    type Hook = fn(ScriptedClient) -> Outcome;
    let hooks: [(Hook, &str); 3] = [
        (|_| Err("no such time zone".into()), "no such time zone"),
        (|_| panic!("a bug"), "the hook panicked: a bug"),
        (|client| Ok(client.begin()?), "left a transaction open"),
    ];
    for (hook, words) in hooks {
        let bench = Bench::new(builder().skip_registration().on_connect(hook));
        assert_eq!(bench.pool.get().unwrap_err().cause(), Some(Cause::Resource));
        assert_fails(bench.pool.get(), "\"bank\" cannot set up a connection with on_connect");
        assert_fails(bench.pool.get(), words);
        assert_eq!((bench.load(), bench.bank.open_connections()), ((0, 0), 0));
    }
}

#[test]
fn a_client_that_the_hook_keeps_can_do_nothing() {
    let kept = Arc::new(Mutex::new(None));
    let slot = Arc::clone(&kept);
    let bench = Bench::new(builder().on_connect(move |client| {
        *slot.lock().unwrap() = Some(client);
        Ok(())
    }));
    bench.write("k").unwrap();
    let kept = kept.lock().unwrap().take().unwrap();
    assert_fails(kept.write("stray", "v"), "only inside its on_connect hook");
}

#[cfg(feature = "tokio")]
#[tokio::test]
async fn an_async_hook_that_fails_panics_or_hangs_lends_nothing() {
    use jta_pool::AsyncPool;
    use jta_tck::script::AsyncScriptedSource;

    let (tm, bank) = (crate::bench::manager(), ScriptedSource::new("bank"));
    let runs = AtomicUsize::new(0);
    let hook = move |client: ScriptedClient| {
        let run = runs.fetch_add(1, Relaxed);
        async move {
            tokio::task::yield_now().await;
            match run {
                0 => Err("no such time zone".into()),
                1 => panic!("a bug"),
                2 => std::future::pending().await,
                _ => Ok(client.write("set up", "yes")?),
            }
        }
    };
    let builder = AsyncPool::<AsyncScriptedSource>::builder().skip_registration();
    let builder = builder.wait_limit(std::time::Duration::from_secs(1)).on_connect(hook);
    let pool = builder.build(&tm, "bank", bank.to_async()).await.unwrap();
    for words in ["no such time zone", "the hook panicked: a bug", "wait limit"] {
        assert_fails(pool.get().await, words);
        assert_eq!((pool.stats().in_use, bank.open_connections()), (0, 0));
    }
    assert!(pool.get().await.unwrap().read("set up").unwrap().is_some());
}
