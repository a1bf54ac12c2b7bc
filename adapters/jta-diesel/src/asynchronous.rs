//! diesel-async's traits for an async client.

use diesel::connection::StrQueryHelper;
use diesel::debug_query;
use diesel::query_builder::QueryFragment;
use diesel::result::{Error, QueryResult};
use futures_util::{Stream, TryFutureExt, TryStreamExt};

use crate::driver::{Answer, Dialect, Driver, Loaded, Query, Rows, count};
use crate::transaction::Core;

impl<W: jta_sql::Wire> Core<W> {
    /// Reads `source` now, and makes `call` when the answer is awaited.
    fn run<'a, DB: Dialect, T: Send + 'a>(
        &'a self,
        source: &dyn QueryFragment<DB>,
        call: impl FnOnce(Query<DB>) -> Answer<'a, T> + Send + 'a,
    ) -> Answer<'a, T> {
        let (shared, shown) = (self.shared(), debug_query::<DB, _>(&source));
        shared.started(&shown);
        match Query::new(source, shared) {
            Ok(query) => Box::pin(async move {
                let sql = query.sql.clone();
                let result = call(query).await;
                shared.finished(&StrQueryHelper::new(&sql), result)
            }),
            Err(error) => Box::pin(std::future::ready(shared.finished(&shown, Err(error)))),
        }
    }

    pub(crate) fn count_rows<DB: Dialect>(
        &self,
        source: &dyn QueryFragment<DB>,
    ) -> Answer<'_, usize>
    where
        W: Driver<DB>,
    {
        self.run(source, |query| {
            Box::pin(W::execute(&self.client, self.shared(), query).map_ok(count))
        })
    }

    pub(crate) fn read_rows<DB: Dialect>(
        &self,
        source: &dyn QueryFragment<DB>,
    ) -> Answer<'_, Rows<W::Row>>
    where
        W: Driver<DB>,
    {
        self.run(source, |query| {
            Box::pin(
                Loaded::new(&self.client, self.shared(), query, true).map_ok(Loaded::into_stream),
            )
        })
    }
}

/// What `get_result` gives.
pub(crate) async fn first_row<T>(
    rows: impl Future<Output = QueryResult<impl Stream<Item = QueryResult<T>>>>,
) -> QueryResult<T> {
    let rows = rows.await?;
    std::pin::pin!(rows).try_next().await?.ok_or(Error::NotFound)
}

/// Implements `AsyncConnectionCore` for a client, or for a reference to one. The futures live for
/// `$life`.
macro_rules! statements {
    ([$($outer:lifetime)?] $client:ty, $backend:ty, $row:ty, $conn:lifetime, $life:lifetime) => {
        impl<$($outer)?> diesel_async::AsyncConnectionCore for $client {
            type ExecuteFuture<$conn, 'query> = $crate::driver::Answer<$life, usize>;
            type LoadFuture<$conn, 'query> = $crate::driver::Answer<$life, $crate::driver::Rows<$row>>;
            type Stream<$conn, 'query> = $crate::driver::Rows<$row>;
            type Row<$conn, 'query> = $row;
            type Backend = $backend;

            fn load<$conn, 'query, T>(&$conn mut self, source: T) -> Self::LoadFuture<$conn, 'query>
            where
                T: diesel::query_builder::AsQuery + 'query,
                T::Query: diesel::query_builder::QueryFragment<$backend>
                    + diesel::query_builder::QueryId
                    + 'query,
            {
                self.core.read_rows::<$backend>(&source.as_query())
            }

            fn execute_returning_count<$conn, 'query, T>(
                &$conn mut self,
                source: T,
            ) -> Self::ExecuteFuture<$conn, 'query>
            where
                T: diesel::query_builder::QueryFragment<$backend>
                    + diesel::query_builder::QueryId
                    + 'query,
            {
                self.core.count_rows::<$backend>(&source)
            }
        }
    };
}

/// Declares a source, a connection and a client, which is a connection to diesel-async.
macro_rules! asynchronous {
    (
        backend = $backend:ty, wire = $wire:ty, row = $row:ty, new = $new:expr;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
        $(#[$client_docs:meta])* pub struct $client:ident;
    ) => {
        jta_sql::async_source! {
            wire = $wire, new = $new, shared = std::sync::Arc<$crate::shared::Shared>;
            client: $client = |connection, client| $client {
                manager: Default::default(),
                core: $crate::transaction::Core::new(client, &connection.shared),
            };
            $(#[$source_docs])* pub struct $source;
            $(#[$connection_docs])* pub struct $connection;
        }

        $(#[$client_docs])*
        pub struct $client {
            manager: diesel_async::AnsiTransactionManager,
            core: $crate::transaction::Core<$wire>,
        }

        $crate::asynchronous::statements!([] $client, $backend, $row, 'conn, 'conn);

        const _: () = {
            use diesel::connection::{CacheSize, Instrumentation};
            use diesel::{ConnectionResult, QueryResult};
            use diesel_async::{
                AnsiTransactionManager, AsyncConnection, SimpleAsyncConnection,
            };

            impl SimpleAsyncConnection for $client {
                fn batch_execute(&mut self, sql: &str) -> impl Future<Output = QueryResult<()>> + Send {
                    // With a failed commit this manager stops counting the level by itself.
                    self.core.batch::<$backend>(sql)
                }
            }

            impl AsyncConnection for $client {
                type TransactionManager = AnsiTransactionManager;

                /// Always fails: such a connection could join no global transaction.
                async fn establish(_: &str) -> ConnectionResult<Self> {
                    Err($crate::error::not_established())
                }

                fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
                    &mut self.manager
                }

                fn instrumentation(&mut self) -> &mut dyn Instrumentation {
                    &mut self.core.observer
                }

                fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
                    self.core.shared().set_instrumentation(instrumentation);
                }

                fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
                    self.core.shared().set_cache_size(size);
                }
            }

            impl Drop for $client {
                fn drop(&mut self) {
                    if let Some(release) = self.core.release()
                        && let Ok(runtime) = tokio::runtime::Handle::try_current()
                    {
                        runtime.spawn(release);
                    }
                }
            }

            impl std::fmt::Debug for $client {
                fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                    f.debug_tuple(stringify!($client)).field(&self.core.client).finish()
                }
            }
        };
    };
}

pub(crate) use {asynchronous, statements};
