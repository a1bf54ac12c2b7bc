use diesel::{ExpressionMethods, OptionalExtension, QueryDsl, SelectableHelper};
use jta_servers::Postgres as Server;
use jta_tm::Attribute::Required;

use crate::schema::*;

blocking!(PgSource, PgClient);

#[path = "cases/common.rs"]
mod common;
#[path = "cases/postgres.rs"]
mod of_the_server;

#[test]
fn rows_stream_one_by_one_and_copies_join_the_transaction() -> Outcome {
    use std::io::{Read, Write};

    let (tm, database) = set_up(Server::shared().database());
    let pool = Pool::new(&tm, "a", Source::new(database.url())?)?;
    let outcome = global!(tm, {
        let conn = &mut pool.get()?;
        let mut copy = conn.copy_in("COPY item (id) FROM STDIN")?;
        (1..=1000).try_for_each(|id| writeln!(copy, "{id}"))?;
        assert_eq!(copy.finish()?, 1000);
        let mut text = String::new();
        conn.copy_out("COPY (SELECT max(id) FROM item) TO STDOUT")?.read_to_string(&mut text)?;
        assert_eq!(text, "1000\n");

        // The rows before the error show that nobody has read the whole result first.
        let query =
            item::table.select(diesel::dsl::sql::<diesel::sql_types::BigInt>("1 / (1000 - id)"));
        let rows: Vec<_> =
            query.load_iter::<i64, diesel::pg::PgRowByRowLoadingMode>(conn)?.collect();
        assert_eq!(rows.iter().position(Result::is_err), Some(999));
        Ok(())
    });
    fails(outcome, "division by zero");
    assert_eq!(ids(&database), "");
    Ok(())
}

/// The steps of `diesel_migrations`, which asks a connection for no more than these traits.
#[test]
fn a_migration_commits_or_rolls_back_with_its_global_transaction() -> Outcome {
    use diesel::connection::BoxableConnection;
    use diesel::migration::MigrationConnection;

    let (tm, database) = set_up(Server::shared().database());
    let pool = Pool::new(&tm, "a", Source::new(database.url())?)?;
    for commits in [false, true] {
        let outcome = global!(tm, {
            let conn = &mut pool.get()?;
            conn.setup()?;
            let path = conn.read_search_path()?.ok_or("no path")?;
            conn.transaction(|conn| {
                let conn: &mut dyn BoxableConnection<diesel::pg::Pg> = conn;
                conn.batch_execute("ALTER TABLE item ADD note text; INSERT INTO item VALUES (1)")
            })?;
            conn.set_search_path(&path)?;
            if commits { Ok(()) } else { Err("no".into()) }
        });
        assert_eq!(outcome.is_ok(), commits, "{outcome:?}");
    }
    assert_eq!(
        database.number("SELECT count(*) FROM item LEFT JOIN __diesel_schema_migrations ON true"),
        1
    );
    Ok(())
}
