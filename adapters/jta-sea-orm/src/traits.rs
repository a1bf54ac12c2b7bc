//! SeaORM's traits, which a connection and a transaction implement alike.

/// Implements them over the type's methods `get_database_backend`, `client` and `stack`.
macro_rules! connection_traits {
    ($type:ident) => {
        const _: () = {
            use std::fmt::{Debug, Display};

            use async_trait::async_trait;
            use futures_util::future::BoxFuture;
            use futures_util::stream::BoxStream;
            use sea_orm::{
                AccessMode, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel,
                QueryResult, Statement, StreamTrait, TransactionError, TransactionOptions,
                TransactionTrait,
            };
            use $crate::DatabaseTransaction;

            #[async_trait]
            impl ConnectionTrait for $type {
                fn get_database_backend(&self) -> DbBackend {
                    $type::get_database_backend(self)
                }

                async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                    self.client().await?.execute(statement).await
                }

                async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                    self.client().await?.execute_unprepared(sql).await
                }

                async fn query_one_raw(
                    &self,
                    statement: Statement,
                ) -> Result<Option<QueryResult>, DbErr> {
                    self.client().await?.query_one(statement).await
                }

                async fn query_all_raw(
                    &self,
                    statement: Statement,
                ) -> Result<Vec<QueryResult>, DbErr> {
                    self.client().await?.query_all(statement).await
                }
            }

            impl StreamTrait for $type {
                type Stream<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

                fn get_database_backend(&self) -> DbBackend {
                    $type::get_database_backend(self)
                }

                fn stream_raw<'a>(
                    &'a self,
                    statement: Statement,
                ) -> BoxFuture<'a, Result<Self::Stream<'a>, DbErr>> {
                    Box::pin(async move { Ok(self.client().await?.stream(statement)) })
                }
            }

            #[async_trait]
            impl TransactionTrait for $type {
                type Transaction = DatabaseTransaction;

                async fn begin(&self) -> Result<DatabaseTransaction, DbErr> {
                    self.begin_with_config(None, None).await
                }

                async fn begin_with_config(
                    &self,
                    level: Option<IsolationLevel>,
                    access: Option<AccessMode>,
                ) -> Result<DatabaseTransaction, DbErr> {
                    self.stack().await?.begin(level, access).await
                }

                async fn begin_with_options(
                    &self,
                    options: TransactionOptions,
                ) -> Result<DatabaseTransaction, DbErr> {
                    self.begin_with_config(options.isolation_level, options.access_mode).await
                }

                async fn transaction<F, T, E>(&self, work: F) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> FnOnce(&'c DatabaseTransaction) -> BoxFuture<'c, Result<T, E>>
                        + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    self.transaction_with_config(work, None, None).await
                }

                async fn transaction_with_config<F, T, E>(
                    &self,
                    work: F,
                    level: Option<IsolationLevel>,
                    access: Option<AccessMode>,
                ) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> FnOnce(&'c DatabaseTransaction) -> BoxFuture<'c, Result<T, E>>
                        + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    let begun = self.begin_with_config(level, access).await;
                    let transaction = begun.map_err(TransactionError::Connection)?;
                    let result = work(&transaction).await;
                    transaction.conclude(result).await
                }
            }

            impl $type {
                /// Like [`transaction`](TransactionTrait::transaction), for an async closure.
                ///
                /// # Errors
                /// The closure's, or that of the begin or the commit.
                pub async fn transaction_async<F, T, E>(
                    &self,
                    work: F,
                ) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> AsyncFnOnce(&'c DatabaseTransaction) -> Result<T, E> + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    self.transaction_with_config_async(work, None, None).await
                }

                /// Like [`transaction_with_config`](TransactionTrait::transaction_with_config), for
                /// an async closure.
                ///
                /// # Errors
                /// The closure's, or that of the begin or the commit.
                pub async fn transaction_with_config_async<F, T, E>(
                    &self,
                    work: F,
                    level: Option<IsolationLevel>,
                    access: Option<AccessMode>,
                ) -> Result<T, TransactionError<E>>
                where
                    F: for<'c> AsyncFnOnce(&'c DatabaseTransaction) -> Result<T, E> + Send,
                    T: Send,
                    E: Display + Debug + Send,
                {
                    let begun = self.begin_with_config(level, access).await;
                    let transaction = begun.map_err(TransactionError::Connection)?;
                    let result = work(&transaction).await;
                    transaction.conclude(result).await
                }
            }
        };
    };
}

pub(crate) use connection_traits;
