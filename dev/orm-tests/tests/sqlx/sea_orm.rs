//! SeaORM's entities and transactions on either server.

#![allow(unreachable_pub, reason = "SeaORM's macros need public items")]

use anyhow::{Result, bail};
use futures_util::TryStreamExt;
use jta_sea_orm::{Database, DatabaseConnection, DatabaseTransaction};
use jta_tm::{Attribute, ErrorKind, Manager, MemoryLog};
use sea_orm::entity::prelude::*;
use sea_orm::{AccessMode, IsolationLevel, Set, SqlErr, Statement, TransactionTrait};

use super::{DATABASE, POSTGRES, SESSION, Source, bank};
use crate::bank::{Bank, OTHER, fails, fresh, of_manager, stored};

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "item")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub k: String,
    pub v: String,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

async fn add(db: &impl ConnectionTrait, key: &str) -> Result<(), DbErr> {
    ActiveModel { k: Set(key.to_owned()), v: Set("new".to_owned()) }.insert(db).await.map(drop)
}

async fn add_inside(db: &DatabaseConnection, key: &str) -> Result<DatabaseTransaction, DbErr> {
    let transaction = db.begin().await?;
    add(&transaction, key).await.map(|()| transaction)
}

async fn connected() -> (Bank<Source>, DatabaseConnection) {
    let bank = bank().await;
    let db = bank.ours.clone().into();
    (bank, db)
}

async fn session(db: &DatabaseConnection) -> i64 {
    let query = Statement::from_string(db.get_database_backend(), SESSION);
    db.query_one_raw(query).await.unwrap().unwrap().try_get("", "id").unwrap()
}

#[tokio::test]
async fn the_raw_connection_of_a_branch_that_must_roll_back_does_no_work_for_another_transaction() {
    let (bank, [outer, inner]) = (bank().await, fresh());
    let db = DatabaseConnection::from(bank.ours.clone());
    let result = bank.commit(&outer, async {
        let transaction = db.begin().await?;
        let mut raw = bank.ours.get().await?.into_raw().await?;
        // Another client has used the session inside it, so this leaves the branch only to roll back.
        drop(transaction);
        let in_another = bank.tm.scope(Attribute::RequiresNew).run_async(async {
            let connection = sqlx::Acquire::acquire(&mut raw).await?;
            anyhow::Ok(crate::bank::run(connection, &crate::bank::insert(&inner)).await?)
        });
        fails(in_another.await, "borrow again");
        Ok(())
    });
    assert_eq!(of_manager(result.await).kind(), ErrorKind::Rollback);
    assert_eq!([stored(&DATABASE, [&inner]), stored(&OTHER, [&outer])], [[false]; 2]);
}

#[tokio::test]
async fn a_transaction_is_a_savepoint_inside_a_global_one_and_plain_outside() {
    let (bank, db) = connected().await;
    let first_session = session(&db).await;
    for outer in [Some(true), Some(false), None] {
        let [plain, kept, undone, dropped, inner, failed, last] = fresh();
        let work = async {
            add(&db, &plain).await?;
            add_inside(&db, &undone).await?.rollback().await?;
            drop(add_inside(&db, &dropped).await?);
            let transaction = add_inside(&db, &kept).await?;
            let nested = transaction.begin().await?;
            add(&nested, &inner).await?;
            let twice = add(&nested, &inner).await.unwrap_err();
            assert!(matches!(twice.sql_err(), Some(SqlErr::UniqueConstraintViolation(_))));
            drop(nested);
            transaction.commit().await?;
            let key = failed.clone();
            let result = db.transaction(|db| {
                Box::pin(async move { add(db, &key).await.and(add(db, &key).await) })
            });
            assert!(result.await.is_err());
            assert_eq!(stored(&DATABASE, [&kept]), [outer.is_none()]);
            drop(add_inside(&db, &last).await?);
            if outer == Some(false) { bail!("second thoughts") } else { Ok(()) }
        };
        match outer {
            Some(true) => bank.commit(&kept, work).await.unwrap(),
            Some(false) => fails(bank.commit(&kept, work).await, "second thoughts"),
            None => work.await.unwrap(),
        }
        assert_eq!(stored(&DATABASE, [&plain, &kept]), [outer != Some(false); 2]);
        assert_eq!(stored(&DATABASE, [&undone, &dropped, &inner, &failed, &last]), [false; 5]);
        assert_eq!(stored(&OTHER, [&kept]), [outer == Some(true)]);
    }
    assert_eq!(session(&db).await, first_session);
}

#[tokio::test]
async fn each_row_of_a_stream_can_be_changed_in_the_same_transaction() {
    let ((bank, db), keys) = (connected().await, fresh::<3>());
    let ours = || Entity::find().filter(Column::K.is_in(keys.clone()));
    let result = bank.commit(&keys[0], async {
        for key in &keys {
            add(&db, key).await?;
        }
        let transaction = db.begin().await?;
        let mut rows = ours().stream(&transaction).await?;
        while let Some(row) = rows.try_next().await? {
            ActiveModel { v: Set("seen".to_owned()), ..row.into() }.update(&transaction).await?;
        }
        drop(rows);
        Ok(transaction.commit().await?)
    });
    result.await.unwrap();
    assert_eq!(ours().filter(Column::V.eq("seen")).count(&db).await.unwrap(), 3);
}

#[tokio::test]
async fn a_savepoint_never_silently_undoes_a_statement_of_the_connection() {
    let ((bank, db), [inside, beside]) = (connected().await, fresh());
    let result = bank.commit(&inside, async {
        let transaction = add_inside(&db, &inside).await?;
        add(&db, &beside).await?;
        drop(transaction);
        Ok(())
    });
    let error = of_manager(result.await);
    assert!(error.kind() == ErrorKind::Rollback && error.to_string().contains("another client"));
    assert_eq!(stored(&DATABASE, [&inside, &beside]), [false; 2]);
}

#[tokio::test]
async fn an_inner_transaction_that_outlives_the_outer_commits_nothing() {
    let ((_bank, db), [outer, inner, late]) = (connected().await, fresh());
    let transaction = add_inside(&db, &outer).await.unwrap();
    let nested = transaction.begin().await.unwrap();
    add(&nested, &inner).await.unwrap();
    fails(transaction.commit().await, "still open");
    fails(add(&nested, &late).await, "rolled back");
    fails(nested.commit().await, "rolled back");
    db.ping().await.unwrap();
    assert_eq!(stored(&DATABASE, [&outer, &inner, &late]), [false; 3]);
}

#[tokio::test]
async fn the_settings_of_a_transaction_hold_or_are_refused() {
    let ((bank, db), [key]) = (connected().await, fresh());
    let (serializable, read_only) =
        (Some(IsolationLevel::Serializable), Some(AccessMode::ReadOnly));
    let reader = db.begin_with_config(serializable, read_only).await.unwrap();
    fails(add(&reader, &key).await, if POSTGRES { "read-only" } else { "READ ONLY" });
    reader.rollback().await.unwrap();
    let reader = db.begin_with_config(serializable, read_only).await.unwrap();
    reader.begin_with_config(serializable, read_only).await.unwrap().commit().await.unwrap();
    reader.rollback().await.unwrap();
    let result = bank.commit(&key, async {
        fails(db.begin_with_config(serializable, None).await, "cannot be SERIALIZABLE");
        fails(db.begin_with_config(None, read_only).await, "cannot be READ ONLY");
        db.begin_with_config(Some(IsolationLevel::ReadCommitted), None).await?.commit().await?;
        Ok(add(&db, &key).await?)
    });
    result.await.unwrap();
    let strict = bank.tm.scope(Attribute::Required).read_only();
    let result = strict.isolation_level(jta_tm::IsolationLevel::Serializable).run_async(async {
        anyhow::Ok(db.begin_with_config(serializable, read_only).await?.commit().await?)
    });
    result.await.unwrap();
}

#[tokio::test]
async fn transactions_and_nested_scopes_go_inside_each_other() {
    let ((bank, db), [before, inner, dropped, after]) = (connected().await, fresh());
    let result = bank.commit(&before, async {
        drop(add_inside(&db, &dropped).await?);
        let transaction = add_inside(&db, &before).await?;
        let nested = bank.tm.scope(Attribute::Nested).run_async(async {
            add_inside(&db, &inner).await?.commit().await?;
            anyhow::Ok(add(&db.begin().await?, &inner).await?)
        });
        fails(nested.await, "uplicate");
        add(&transaction, &after).await?;
        Ok(transaction.commit().await?)
    });
    result.await.unwrap();
    assert_eq!(stored(&DATABASE, [&before, &inner, &dropped, &after]), [true, false, false, true]);
}

#[tokio::test]
async fn connect_chooses_the_driver_by_the_url_and_shows_no_password() {
    let tm = Manager::with_log(MemoryLog::new()).unwrap();
    let db = Database::connect(&tm, "db", DATABASE.url()).await.unwrap();
    assert_eq!(db.get_database_backend() == sea_orm::DbBackend::Postgres, POSTGRES);
    db.ping().await.unwrap();
    let error = Database::connect(&tm, "other", "oracle://app:secret@db").await.unwrap_err();
    assert!(error.to_string().contains("postgres://") && !format!("{error:?}").contains("secret"));
}

#[tokio::test]
async fn a_connection_with_one_client_takes_no_work_beside_its_transaction() {
    let (bank, [inside, beside]) = (bank().await, fresh());
    let db = DatabaseConnection::from(bank.ours.get().await.unwrap());
    let transaction = add_inside(&db, &inside).await.unwrap();
    fails(add(&db, &beside).await, "a transaction is open on it");
    fails(db.begin().await, "a transaction is open on it");
    drop(transaction);
    add(&db, &beside).await.unwrap();
    assert_eq!(stored(&DATABASE, [&inside, &beside]), [false, true]);
}
