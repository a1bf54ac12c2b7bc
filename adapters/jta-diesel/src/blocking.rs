//! diesel's traits for a blocking client.

/// Declares a source, a connection and a client, which is a connection to diesel. `as_declared`
/// converts rows to the types that their query declares.
macro_rules! blocking {
    (
        backend = $backend:ty, wire = $wire:ty, runner = $runner:ty, row = $row:ty, new = $new:expr
        $(, as_declared = $as_declared:ident)?;
        $(#[$source_docs:meta])* pub struct $source:ident;
        $(#[$connection_docs:meta])* pub struct $connection:ident;
        $(#[$client_docs:meta])* pub struct $client:ident;
    ) => {
        jta_sql::blocking_source! {
            wire = $wire, runner = $runner, new = $new,
            shared = std::sync::Arc<$crate::shared::Shared>;
            client: $client = |connection, client| $client {
                manager: Default::default(),
                runner: Clone::clone(&connection.runner),
                core: $crate::transaction::Core::new(client, &connection.shared),
            };
            $(#[$source_docs])* pub struct $source;
            $(#[$connection_docs])* pub struct $connection;
        }

        $(#[$client_docs])*
        pub struct $client {
            manager: diesel::connection::AnsiTransactionManager,
            runner: $runner,
            core: $crate::transaction::Core<$wire>,
        }

        const _: () = {
            use std::any::TypeId;

            use diesel::connection::{
                AnsiTransactionManager, CacheSize, Connection, ConnectionSealed, DefaultLoadingMode,
                Instrumentation, LoadConnection, SimpleConnection, TransactionManager,
            };
            use diesel::query_builder::{QueryFragment, QueryId};
            use diesel::{ConnectionResult, QueryResult, debug_query};
            use jta_sql::Runner;
            use $crate::driver::{Driver, Loaded, Query, count};

            type Cursor = Box<dyn Iterator<Item = QueryResult<$row>>>;

            impl $client {
                fn run<T>(
                    &self,
                    source: &dyn QueryFragment<$backend>,
                    call: impl FnOnce(Query<$backend>) -> QueryResult<T>,
                ) -> QueryResult<T> {
                    let (shared, shown) = (self.core.shared(), debug_query::<$backend, _>(&source));
                    shared.started(&shown);
                    shared.finished(&shown, Query::new(source, shared).and_then(call))
                }

                fn count_rows(&self, source: &dyn QueryFragment<$backend>) -> QueryResult<usize> {
                    let (client, shared) = (&self.core.client, self.core.shared());
                    let execute = |query| <$wire as Driver<$backend>>::execute(client, shared, query);
                    self.run(source, |query| self.runner.block_on(execute(query))).map(count)
                }

                fn read_rows(
                    &self,
                    source: &dyn QueryFragment<$backend>,
                    may_stream: bool,
                ) -> QueryResult<Cursor> {
                    let (client, shared) = (&self.core.client, self.core.shared());
                    let loaded = self.run(source, |query| {
                        self.runner.block_on(Loaded::new(client, shared, query, may_stream))
                    })?;
                    Ok(loaded.into_iterator(Clone::clone(&self.runner)))
                }
            }

            impl SimpleConnection for $client {
                fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
                    let commits = self.core.is_committing();
                    let result = self.runner.block_on(self.core.batch::<$backend>(sql));
                    // Otherwise the manager would go on counting the level that has just ended.
                    if commits && result.is_err() {
                        AnsiTransactionManager::transaction_manager_status_mut(self)
                            .set_requires_rollback_maybe_up_to_top_level(true);
                    }
                    result
                }
            }

            impl ConnectionSealed for $client {}

            impl Connection for $client {
                type Backend = $backend;
                type TransactionManager = AnsiTransactionManager;

                /// Always fails: such a connection could join no global transaction.
                fn establish(_: &str) -> ConnectionResult<Self> {
                    Err($crate::error::not_established())
                }

                fn execute_returning_count<T>(&mut self, source: &T) -> QueryResult<usize>
                where
                    T: QueryFragment<$backend> + QueryId,
                {
                    self.count_rows(source)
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

            // diesel declares its row-by-row mode only beside libpq, so any other mode stands for it.
            impl<Mode: 'static> LoadConnection<Mode> for $client {
                type Cursor<'conn, 'query> = Cursor;
                type Row<'conn, 'query> = $row;

                fn load<'conn, 'query, T>(&'conn mut self, source: T) -> QueryResult<Cursor>
                where
                    T: diesel::query_builder::Query + QueryFragment<$backend> + QueryId + 'query,
                    $backend: diesel::expression::QueryMetadata<T::SqlType>,
                {
                    let may_stream = TypeId::of::<Mode>() != TypeId::of::<DefaultLoadingMode>();
                    self.read_rows(&source, may_stream)$(.map($as_declared::<$backend, T::SqlType>))?
                }
            }

            impl Drop for $client {
                fn drop(&mut self) {
                    if let Some(release) = self.core.release() {
                        self.runner.block_on(release);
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

pub(crate) use blocking;
