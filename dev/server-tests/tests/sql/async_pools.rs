//! What the next borrower of an `AsyncPool` finds, while a dropped client still asks the server.

use jta_pool::AsyncPool;
use jta_sqlx::AsyncMySqlSource;
use jta_tm::{Manager, MemoryLog};

use crate::driver::{AsyncClient, Driver};
use crate::rig::{Rig, fresh, insert, update};

#[tokio::test]
async fn a_procedure_costs_its_connection_only_if_it_leaves_a_transaction_open() {
    let (rig, tm) = (Rig::new(Driver::SqlxMySql), Manager::with_log(MemoryLog::new()).unwrap());
    let source = AsyncMySqlSource::new(rig.database.url()).unwrap();
    let pool = AsyncPool::builder().max_size(1).build(&tm, "ours", source).await.unwrap();
    let session = "SELECT CONCAT(CONNECTION_ID())";
    for (end, kept) in [("COMMIT", true), ("SIGNAL SQLSTATE '45000'", false)] {
        let (name, key, change) = (fresh(), fresh(), update(&rig.row()));
        rig.sql(&format!(
            "CREATE PROCEDURE {name}() BEGIN START TRANSACTION; {change}; {end}; END"
        ));
        let mut client = pool.get().await.unwrap();
        let first = client.run(session).await.unwrap();
        assert_eq!(client.run(&format!("CALL {name}()")).await.is_ok(), kept);
        drop(client);

        let mut client = pool.get().await.unwrap();
        client.run(&insert(&key)).await.unwrap();
        assert!(rig.has(&key));
        assert_eq!(client.run(session).await.unwrap() == first, kept);
    }
}
