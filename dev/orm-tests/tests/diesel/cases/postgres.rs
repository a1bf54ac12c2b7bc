//! What only PostgreSQL has.

use std::io::Write;

use diesel::deserialize::{self, FromSql, FromSqlRow};
use diesel::expression::AsExpression;
use diesel::pg::{Pg, PgValue};
use diesel::result::DatabaseErrorKind::{ReadOnlyTransaction, UniqueViolation};
use diesel::result::Error;
use diesel::serialize::{self, IsNull, Output, ToSql};
use diesel::sql_types::{Array, SqlType};
use diesel::{IntoSql, insert_into, select};
use jta_diesel::IsolationLevel;

use super::common::add;
use super::*;

pub(super) const SLEEP: &str = "SELECT pg_sleep(600)";
/// What makes a write fail on a row that has changed since the snapshot.
pub(super) const STRICT_SNAPSHOT: &str = "SELECT 'it always does'";
/// The query, its answer, and a statement that changes that. The server's own zone may be UTC too.
pub(super) const TIME_ZONE: (&str, &str, &str) = (
    "(SELECT setting || ' ' || source FROM pg_settings WHERE name = 'TimeZone')",
    "UTC session",
    "SET TIME ZONE 'Asia/Tokyo'",
);

#[derive(SqlType, diesel::query_builder::QueryId)]
#[diesel(postgres_type(name = "Mood", schema = "public"))]
struct MoodType;

#[derive(Debug, PartialEq, AsExpression, FromSqlRow)]
#[diesel(sql_type = MoodType)]
struct Mood(String);

impl ToSql<MoodType, Pg> for Mood {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        Ok(out.write_all(self.0.as_bytes()).map(|()| IsNull::No)?)
    }
}

impl FromSql<MoodType, Pg> for Mood {
    fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
        Ok(Self(String::from_utf8(value.as_bytes().to_vec())?))
    }
}

#[test]
fn the_applications_own_types_work_in_arrays_and_after_they_are_made_again() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        let conn = &mut wait!(pool.get())?;
        let moods = || vec![Mood("up".into()), Mood("down".into())];
        let echo = || {
            select((
                moods().into_sql::<Array<MoodType>>(),
                Mood("up".into()).into_sql::<MoodType>(),
            ))
        };
        type Echo = (Vec<Mood>, Mood);
        fails(wait!(echo().get_result::<Echo>(conn)), "Mood");
        let create = "CREATE TYPE \"Mood\" AS ENUM ('up', 'down')";
        database.sql(create);
        assert_eq!(wait!(echo().get_result::<Echo>(conn))?.0, moods());
        database.sql(&format!("DROP TYPE \"Mood\"; {create}"));
        // The first query finds out that its OID is stale.
        let _ = wait!(echo().get_result::<Echo>(conn));
        assert_eq!(wait!(echo().get_result::<Echo>(conn))?.0, moods());
        Ok(())
    });
}

#[test]
fn errors_have_their_details_and_one_at_the_commit_is_never_missed() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        database.sql("ALTER TABLE item ADD UNIQUE (name) DEFERRABLE INITIALLY DEFERRED");
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        let conn = &mut wait!(pool.get())?;
        add!(conn, 1)?;
        let Err(Error::DatabaseError(_, details)) = add!(conn, 1) else { panic!("no error") };
        assert_eq!(
            (details.table_name(), details.constraint_name()),
            (Some("item"), Some("item_pkey"))
        );
        assert_eq!(details.sqlstate(), Some(diesel::pg::sql_state::UNIQUE_VIOLATION));

        // The rows come before the error, and `get_result` wants only the first.
        let many: Vec<_> = (2..1000).map(|id| Item::new(id, "same")).collect();
        let first = wait!(insert_into(item::table).values(&many).get_result::<Item>(conn));
        assert_eq!(kind(&first), Some(UniqueViolation));
        assert_eq!(
            kind(&wait!(conn.transaction(work!(|conn| { add!(conn, 2) })))),
            Some(UniqueViolation)
        );

        let swallows = wait!(conn.transaction(work!(|conn| {
            wait!(diesel::delete(item::table).execute(conn))?;
            let inner = wait!(
                conn.transaction(work!(|conn| { Ok(wait!(conn.batch_execute("NO")).is_ok()) }))
            );
            assert!(inner.is_err());
            add!(conn, 7)
        })));
        assert_eq!((swallows, ids(&database).as_str()), (Ok(1), "7"));
        let swallows = wait!(conn.transaction(work!(|conn| { Ok(add!(conn, 7).is_ok()) })));
        assert!(swallows.is_err(), "the server lets COMMIT succeed on a failed transaction");
        wait!(
            conn.transaction(work!(|conn| { wait!(diesel::delete(item::table).execute(conn)) }))
        )?;
        assert_eq!(ids(&database), "");
        Ok(())
    });
}

#[test]
fn an_error_that_a_closure_ignores_undoes_that_transaction_alone() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let pool = wait!(Pool::new(&tm, "a", Source::new(database.url())?))?;
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            let ignores = wait!(conn.transaction(work!(|conn| {
                add!(conn, 1)?;
                Ok(add!(conn, 1).is_ok())
            })));
            assert_eq!(kind(&ignores), Some(UniqueViolation));
            wait!(conn.transaction(work!(|conn| { add!(conn, 2) })))?;
            Ok(())
        })?;
        assert_eq!(ids(&database), "2");
        Ok(())
    });
}

#[test]
fn the_builders_modes_hold_or_are_refused() {
    case!({
        let (tm, database) = set_up(Server::shared().database());
        let source = Source::new(database.url())?.isolation_level(IsolationLevel::RepeatableRead);
        let pool = wait!(Pool::new(&tm, "a", source))?;
        let level = || {
            select(diesel::dsl::sql::<diesel::sql_types::Text>(
                "current_setting('transaction_isolation')",
            ))
        };
        let mut conn = wait!(pool.get())?;
        let found = wait!(
            conn.build_transaction()
                .serializable()
                .run(work!(|conn| { wait!(level().get_result::<String>(conn)) }))
        );
        assert_eq!(found?, "serializable");
        drop(conn);
        global!(tm, {
            let conn = &mut wait!(pool.get())?;
            let stricter =
                wait!(conn.build_transaction().serializable().run(work!(|conn| { add!(conn, 1) })));
            fails(stricter, "give the isolation level to the transaction's scope");
            let reader =
                wait!(conn.build_transaction().read_only().run(work!(|conn| { add!(conn, 2) })));
            assert_eq!(kind(&reader), Some(ReadOnlyTransaction));
            wait!(
                conn.build_transaction()
                    .read_only()
                    .run(work!(|conn| { wait!(level().execute(conn)) }))
            )?;
            wait!(conn.build_transaction().repeatable_read().run(work!(|conn| { add!(conn, 3) })))?;
            Ok(())
        })?;
        global!(tm.scope(Required).isolation_level(IsolationLevel::Serializable), {
            let conn = &mut wait!(pool.get())?;
            wait!(conn.build_transaction().serializable().run(work!(|conn| { add!(conn, 4) })))?;
            Ok(())
        })?;
        assert_eq!(ids(&database), "3 4");
        Ok(())
    });
}
