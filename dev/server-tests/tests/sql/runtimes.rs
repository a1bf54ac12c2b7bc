//! Async pools and connections that outlive the runtime that they were made on.

use jta_pool::AsyncPool;
use jta_servers::{Fault, PATIENCE, Proxy, wait_until};
use jta_tm::{BoxError, Manager, MemoryLog};
use jta_xa::{AsyncXaConnection, AsyncXaDataSource, Gate, XaResult};
use tokio::runtime::{Builder, Runtime};

use crate::driver::{AsyncClient, Driver};
use crate::rig::{Rig, fails, fresh, insert};

fn multi_thread() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub(crate) fn check<S>(driver: Driver, new: fn(String) -> XaResult<S>)
where
    S: AsyncXaDataSource<Connection: AsyncXaConnection<Client: AsyncClient>>,
{
    let rig = Rig::new(driver);
    let proxy = Proxy::start(rig.database.port());
    // A current-thread runtime that is kept runs nothing either.
    for (first, kept) in
        [(multi_thread(), false), (current_thread(), false), (current_thread(), true)]
    {
        let tm = Manager::builder().automatic_recovery(false).with_log(MemoryLog::new()).unwrap();
        let pools = ["a", "b"].map(|name| {
            first.block_on(async {
                let source = new(rig.database.url_through(&proxy)).unwrap();
                let pool = AsyncPool::new(&tm, name, source).await.unwrap();
                pool.get().await.unwrap().run("SELECT '1'").await.unwrap();
                pool
            })
        });
        let _first = kept.then_some(first);

        let keys = [fresh(), fresh()];
        let _trap = proxy.trap(driver.pick("COMMIT PREPARED", "XA COMMIT"), Fault::DropRequest);
        let work = async {
            for (pool, key) in pools.iter().zip(&keys) {
                pool.get().await?.run(&insert(key)).await?;
            }
            Ok::<_, BoxError>(())
        };
        multi_thread().block_on(tm.run_async(work)).unwrap();
        assert_eq!(tm.unfinished().len(), 1);
        wait_until("recovery has committed", || tm.recover(PATIENCE).unfinished.is_empty());
        assert!(rig.has(&keys[0]) && rig.has(&keys[1]));
    }

    let connection = multi_thread().block_on(new(rig.database.url()).unwrap().connect()).unwrap();
    assert!(!connection.is_reusable());
    let late = multi_thread().block_on(connection.client(Gate::open()).run("SELECT '1'"));
    fails(late, "runtime that opened the connection has shut down");
}

fn a_pool_works_on_another_runtime_and_recovery_finishes_its_branches(driver: Driver) {
    match driver {
        Driver::TokioPostgres => check(driver, jta_postgres::AsyncPgSource::new),
        Driver::SqlxPostgres => check(driver, jta_sqlx::AsyncPgSource::new),
        _ => check(driver, jta_sqlx::AsyncMySqlSource::new),
    }
}

on!([TokioPostgres, SqlxPostgres, SqlxMySql]:
    a_pool_works_on_another_runtime_and_recovery_finishes_its_branches,
);
