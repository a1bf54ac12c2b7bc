//! Which public types may cross threads. Programs rely on that, so losing it fails to compile.

use std::fmt::Debug;

use jta_pool::{AsyncPool, Pool};

const fn shared<T: Debug + Send + Sync>() {}
const fn moved<T: Debug + Send>() {}
const fn error<T: std::error::Error + Send + Sync + 'static>() {}

const _: () = {
    shared::<jta_tm::Manager>();
    shared::<jta_tm::Scope<'_>>();
    shared::<jta_tm::Recovery>();
    shared::<jta_tm::Stats>();
    shared::<jta_registry::Registry>();
    shared::<jta_registry::Key<u8>>();
    shared::<Pool<jta_postgres::PgSource>>();
    shared::<AsyncPool<jta_sqlx::AsyncPgSource>>();
    shared::<jta_postgres::AsyncPgClient>();
    shared::<jta_redb::RedbClient>();

    moved::<jta_tm::SubordinateClient>();
    moved::<jta_postgres::PgClient>();
    moved::<jta_mysql::MySqlClient>();
    moved::<jta_sqlx::AsyncPgClient>();
    moved::<jta_sqlx::AsyncMySqlClient>();
    moved::<jta_sqlx::AsyncLocalTransaction<'_, jta_sqlx::AsyncPgClient>>();

    error::<jta_tm::Error>();
    error::<jta_tm::LogError>();
    error::<jta_xa::XaError>();
    error::<jta_postgres::Error>();
    error::<jta_redb::OpenError>();
};
