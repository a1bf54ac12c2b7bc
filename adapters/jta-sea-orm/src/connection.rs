use std::sync::Arc;

use jta_pool::AsyncPool;
use sea_orm::{DbBackend, DbErr};

use crate::client::Client;
use crate::error::connection_error;
use crate::traits::connection_traits;
use crate::transaction::Stack;

/// Stands in for SeaORM's [`DatabaseConnection`](sea_orm::DatabaseConnection). Each statement runs in
/// the global transaction of the future that makes it, and in auto-commit if that has none. Clones
/// share the pool.
///
/// It can also be made [from](From) a pool with settings of your own; or from a single client, on
/// which all its statements then run, and which takes none while a transaction of it is open.
#[derive(Debug, Clone)]
pub struct DatabaseConnection(Origin);

#[derive(Debug, Clone)]
enum Origin {
    #[cfg(feature = "postgres")]
    Postgres(AsyncPool<jta_sqlx::AsyncPgSource>),
    #[cfg(feature = "mysql")]
    MySql(AsyncPool<jta_sqlx::AsyncMySqlSource>),
    Client(Arc<Stack>),
}

/// Stands in for SeaORM's [`Database`](sea_orm::Database).
#[derive(Debug)]
#[non_exhaustive]
pub struct Database;

impl Database {
    /// Makes a pool with the default settings for the database at `url`, and registers it with
    /// `manager` under `name`, which must stay the same across restarts. If cancelled, nothing is
    /// registered.
    ///
    /// # Errors
    /// [`DbErr::Conn`] for a bad URL, for a database whose feature is off, or with the error of
    /// [`AsyncPool::new`].
    pub async fn connect<T>(
        manager: &T,
        name: &str,
        url: impl AsRef<str>,
    ) -> Result<DatabaseConnection, DbErr>
    where
        T: jta_api::AsyncTransactionManager + Clone + 'static,
    {
        let url = url.as_ref();
        macro_rules! connect {
            ($source:ty) => {{
                let source = <$source>::new(url).map_err(connection_error)?;
                Ok(AsyncPool::new(manager, name, source).await.map_err(connection_error)?.into())
            }};
        }
        let scheme = url.trim().trim_start_matches("jdbc:").split(':').next().unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            #[cfg(feature = "postgres")]
            "postgres" | "postgresql" => connect!(jta_sqlx::AsyncPgSource),
            #[cfg(feature = "mysql")]
            "mysql" | "mariadb" => connect!(jta_sqlx::AsyncMySqlSource),
            _ => Err(DbErr::Conn(sea_orm::RuntimeErr::Internal(
                "the URL must begin with postgres://, which needs the feature `postgres` of \
                 jta-sea-orm, or with mysql://, which needs its feature `mysql`"
                    .to_owned(),
            ))),
        }
    }
}

impl DatabaseConnection {
    /// The kind of database.
    pub fn get_database_backend(&self) -> DbBackend {
        match &self.0 {
            #[cfg(feature = "postgres")]
            Origin::Postgres(_) => DbBackend::Postgres,
            #[cfg(feature = "mysql")]
            Origin::MySql(_) => DbBackend::MySql,
            Origin::Client(stack) => stack.client.backend(),
        }
    }

    /// Checks that the database answers.
    ///
    /// # Errors
    /// If no connection is to be had, or it fails a query.
    pub async fn ping(&self) -> Result<(), DbErr> {
        self.client().await?.execute_unprepared("SELECT 1").await.map(drop)
    }

    async fn client(&self) -> Result<Client, DbErr> {
        match &self.0 {
            #[cfg(feature = "postgres")]
            Origin::Postgres(pool) => pool.get().await.map(Client::Postgres),
            #[cfg(feature = "mysql")]
            Origin::MySql(pool) => pool.get().await.map(Client::MySql),
            Origin::Client(stack) => return stack.check_empty().map(|()| stack.client.share()),
        }
        .map_err(connection_error)
    }

    async fn stack(&self) -> Result<Arc<Stack>, DbErr> {
        match &self.0 {
            Origin::Client(stack) => stack.check_empty().map(|()| Arc::clone(stack)),
            _ => self.client().await.map(Stack::new),
        }
    }
}

connection_traits!(DatabaseConnection);

macro_rules! conversions {
    ($feature:literal, $variant:ident, $source:ty, $client:ty) => {
        #[cfg(feature = $feature)]
        impl From<AsyncPool<$source>> for DatabaseConnection {
            fn from(pool: AsyncPool<$source>) -> Self {
                Self(Origin::$variant(pool))
            }
        }

        #[cfg(feature = $feature)]
        impl From<$client> for DatabaseConnection {
            fn from(client: $client) -> Self {
                Self(Origin::Client(Stack::new(Client::$variant(client.share()))))
            }
        }
    };
}

conversions!("postgres", Postgres, jta_sqlx::AsyncPgSource, jta_sqlx::AsyncPgClient);
conversions!("mysql", MySql, jta_sqlx::AsyncMySqlSource, jta_sqlx::AsyncMySqlClient);
