use diesel::{ExpressionMethods, OptionalExtension, QueryDsl, SelectableHelper};
use jta_servers::MariaDb as Server;
use jta_tm::Attribute::Required;

use crate::schema::*;

asynchronous!(AsyncMySqlSource, AsyncMySqlClient);

#[path = "cases/common.rs"]
mod common;
#[path = "cases/mysql.rs"]
mod of_the_server;

#[test]
fn the_backend_mariadb_has_returning() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool =
            wait!(Pool::new(&tm, "a", jta_diesel::AsyncMariaDbSource::new(database.url())?))?;
        global!(tm, {
            let insert = diesel::insert_into(item::table).values(Item::new(1, "one"));
            assert_eq!(
                wait!(insert.get_result::<Item>(&mut wait!(pool.get())?))?,
                Item::new(1, "one")
            );
            Ok(())
        })?;
        assert_eq!(ids(&database), "1");
        Ok(())
    });
}
