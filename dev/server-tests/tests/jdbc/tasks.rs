//! The async form.

use std::time::Duration;

use jta_jdbc::AsyncJdbcSource;
use jta_pool::AsyncPool;
use jta_tm::Attribute;

use crate::rig::{Outcome, Shop, derby, says, wait_for_a_waiter};

async fn pool(shop: &Shop) -> AsyncPool<AsyncJdbcSource> {
    AsyncPool::new(&shop.tm, "tasks", AsyncJdbcSource::from(derby())).await.unwrap()
}

#[tokio::test]
async fn a_task_commits_rolls_back_and_streams_rows() {
    let shop = Shop::new(derby());
    let (pool, insert) = (pool(&shop).await, shop.sql("INSERT INTO $t VALUES (?, 0)"));
    for (ids, end) in [(0..300, Ok(())), (300..301, Err("no".into()))] {
        let (tm, pool, insert, commits) =
            (shop.tm.clone(), pool.clone(), insert.clone(), end.is_ok());
        let work = async move {
            for id in ids {
                pool.get().await?.execute(&insert, &[&id]).await?;
            }
            end
        };
        let ended: Outcome = tokio::spawn(async move { tm.run_async(work).await }).await.unwrap();
        assert_eq!(ended.is_ok(), commits);
    }
    let client = pool.get().await.unwrap();
    let mut rows = client.rows(&shop.sql("SELECT id FROM $t ORDER BY id"), &[]).await.unwrap();
    for id in 0..300 {
        assert_eq!(rows.try_next().await.unwrap().unwrap().get::<i32>(0).unwrap(), id);
    }
    assert_eq!(rows.try_next().await.unwrap(), None);
}

#[tokio::test]
async fn a_cancelled_statement_stops_and_its_transaction_cannot_commit() {
    let shop = Shop::new(derby());
    let (pool, insert) = (pool(&shop).await, shop.sql("INSERT INTO $t VALUES (?, 0)"));
    let holder = shop.source.client().unwrap();
    holder.begin().unwrap();
    holder.execute(&insert, &[&9]).unwrap();
    let work = async {
        let (client, table) = (pool.get().await?, shop.table.clone());
        client.execute(&insert, &[&1]).await?;
        tokio::select! {
            ended = client.execute(&insert, &[&9]) => panic!("it did not wait: {ended:?}"),
            _ = tokio::task::spawn_blocking(move || wait_for_a_waiter(&derby(), &table)) => {}
        }
        says(client.execute(&insert, &[&2]).await.unwrap_err(), "the connection is closed");
        Outcome::Ok(())
    };
    let scope = shop.tm.scope(Attribute::Required).timeout(Duration::from_secs(600));
    scope.run_async(work).await.unwrap_err();
    pool.get().await.unwrap().execute(&insert, &[&1]).await.unwrap();
    holder.commit().unwrap();
    assert_eq!(shop.ids(), [1, 9]);
}
