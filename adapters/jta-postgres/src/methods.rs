//! The statement methods, written once for the blocking client and the async one.

/// Declares the methods. `$run` turns a future into the method's result, and `$receiver` is that of
/// the driver.
macro_rules! methods {
    ($client:ident, [$($asynchronous:tt)?], [$($receiver:tt)?], $run:ident) => {
        const _: () = {
            use postgres::types::{ToSql, Type};
            use postgres::{Row, SimpleQueryMessage, Statement};
            use $crate::statement::{Form, Request, call, typed};
            use $crate::{Error, ToStatement};

            impl $client {
                methods!(@prepared [$($asynchronous)?], [$($receiver)?], $run,
                    /// Runs a statement, and returns the number of rows that it changed.
                    execute or execute_typed -> u64,
                    /// Runs a statement, and returns its rows.
                    query or query_typed -> Vec<Row>,
                    /// Runs a statement that must return exactly one row.
                    query_one or query_typed_one -> Row,
                    /// Runs a statement that must return at most one row.
                    query_opt or query_typed_opt -> Option<Row>
                );

                methods!(@typed [$($asynchronous)?], [$($receiver)?], $run,
                    /// Like [`execute`](Self::execute), without preparing: the types are given.
                    execute_typed -> u64,
                    /// Like [`query`](Self::query), without preparing: the types are given.
                    query_typed -> Vec<Row>,
                    /// Like [`query_one`](Self::query_one), without preparing: the types are given.
                    query_typed_one -> Row,
                    /// Like [`query_opt`](Self::query_opt), without preparing: the types are given.
                    query_typed_opt -> Option<Row>
                );

                /// Runs statements that semicolons separate, and returns their rows as text.
                ///
                /// # Errors
                /// If the driver fails it, or the client's transaction does not allow it.
                pub $($asynchronous)? fn simple_query(
                    &$($receiver)? self,
                    query: &str,
                ) -> Result<Vec<SimpleQueryMessage>, Error> {
                    $run!(self, call(&self.core, Request::text(query), async |driver| {
                        driver.client.simple_query(query).await
                    }))
                }

                /// Runs statements that semicolons separate, and drops their rows.
                ///
                /// # Errors
                /// If the driver fails it, or the client's transaction does not allow it.
                pub $($asynchronous)? fn batch_execute(
                    &$($receiver)? self,
                    query: &str,
                ) -> Result<(), Error> {
                    $run!(self, call(&self.core, Request::text(query), async |driver| {
                        driver.client.batch_execute(query).await
                    }))
                }

                /// Prepares a statement whose parameters have the given types.
                ///
                /// # Errors
                /// If the driver fails it, or the client's transaction does not allow it.
                pub $($asynchronous)? fn prepare_typed(
                    &$($receiver)? self,
                    query: &str,
                    types: &[Type],
                ) -> Result<Statement, Error> {
                    $run!(self, call(&self.core, Request::Prepare(query), async |mut driver| {
                        driver.prepare(query, types).await
                    }))
                }

                /// Prepares a statement, or takes it from the connection's cache.
                ///
                /// # Errors
                /// If the driver fails it, or the client's transaction does not allow it.
                pub $($asynchronous)? fn prepare(
                    &$($receiver)? self,
                    query: &str,
                ) -> Result<Statement, Error> {
                    $run!(self, call(&self.core, Request::Prepare(query), async |mut driver| {
                        driver.prepare(query, &[]).await
                    }))
                }
            }
        };
    };
    (@prepared $asynchronous:tt, $receiver:tt, $run:ident,
        $($(#[$docs:meta])* $name:ident or $typed:ident -> $output:ty),*) => {
        $(methods!(@one_prepared $asynchronous, $receiver, $run,
            $(#[$docs])* $name or $typed -> $output);)*
    };
    (@typed $asynchronous:tt, $receiver:tt, $run:ident,
        $($(#[$docs:meta])* $name:ident -> $output:ty),*) => {
        $(methods!(@one_typed $asynchronous, $receiver, $run, $(#[$docs])* $name -> $output);)*
    };
    (@one_prepared [$($asynchronous:tt)?], [$($receiver:tt)?], $run:ident,
        $(#[$docs:meta])* $name:ident or $typed:ident -> $output:ty) => {
        $(#[$docs])*
        ///
        /// # Errors
        /// If the driver fails it, or the client's transaction does not allow it.
        pub $($asynchronous)? fn $name<T: ?Sized + ToStatement>(
            &$($receiver)? self,
            statement: &T,
            params: &[&(dyn ToSql + Sync)],
        ) -> Result<$output, Error> {
            let query = statement.query();
            $run!(self, call(&self.core, Request::Run(query), async |mut driver| loop {
                let result = match driver.resolve(query, params.len()).await? {
                    Form::Prepared(statement) => driver.client.$name(&statement, params).await,
                    Form::Typed(text, types) => {
                        let params = typed(params.iter().copied(), &types);
                        driver.client.$typed(&text, &params).await
                    }
                };
                if !driver.may_repeat(query, &result) {
                    return result;
                }
            }))
        }
    };
    (@one_typed [$($asynchronous:tt)?], [$($receiver:tt)?], $run:ident,
        $(#[$docs:meta])* $name:ident -> $output:ty) => {
        $(#[$docs])*
        ///
        /// # Errors
        /// If the driver fails it, or the client's transaction does not allow it.
        pub $($asynchronous)? fn $name(
            &$($receiver)? self,
            query: &str,
            params: &[(&(dyn ToSql + Sync), Type)],
        ) -> Result<$output, Error> {
            $run!(self, call(&self.core, Request::text(query), async |mut driver| {
                driver.resolve_typed(query, params).await?;
                driver.client.$name(query, params).await
            }))
        }
    };
}

pub(crate) use methods;
