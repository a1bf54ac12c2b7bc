use diesel::{ExpressionMethods, OptionalExtension, QueryDsl, SelectableHelper};
use jta_servers::Postgres as Server;
use jta_tm::Attribute::Required;

use crate::schema::*;

asynchronous!(AsyncPgSource, AsyncPgClient);

#[path = "cases/common.rs"]
mod common;
#[path = "cases/postgres.rs"]
mod of_the_server;

#[test]
fn joined_queries_take_turns_and_a_cancelled_transaction_never_commits() {
    use futures_util::future::{Either, select, try_join};

    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = Pool::new(&tm, "a", Source::new(database.url())?).await?;
        let insert = |id| diesel::insert_into(item::table).values(Item::new(id, "new"));
        global!(tm, {
            let conn = pool.get().await?;
            try_join(insert(1).execute(&mut &conn), insert(2).execute(&mut &conn)).await?;
            Ok(())
        })?;
        let mut kept = None;
        let outcome = global!(tm, {
            let (halfway, reached) = tokio::sync::oneshot::channel();
            let conn = kept.insert(pool.get().await?);
            let work = Box::pin(conn.transaction(work!(|conn| {
                insert(3).execute(conn).await?;
                halfway.send(()).unwrap();
                std::future::pending::<diesel::QueryResult<()>>().await
            })));
            assert!(matches!(select(work, reached).await, Either::Right(_)));
            Ok(())
        });
        fails(outcome, "neither committed nor rolled back");
        assert_eq!(ids(&database), "1 2");
        Ok(())
    });
}
