//! Lending sqlx's own connection, which is what [`Acquire`](sqlx::Acquire) must give.
//!
//! sqlx counts its transactions, and sends `BEGIN`, `COMMIT` and `ROLLBACK` for the first and uses
//! savepoints for the others. So the count is raised for a loan inside a transaction. It stays so
//! until a loan outside one, for nothing else reads it.

use std::fmt;

use jta_sql::Loan;
use jta_xa::{XaCode, XaError, XaResult};
use sqlx::{Connection, Database, Error, SqlSafeStr, Transaction};
use sqlx_core::transaction::{TransactionManager, begin_ansi_transaction_sql};

use crate::cache::send;
use crate::executor::{Core, refusal};
use crate::wire::{Driver, SqlxWire, fatal};

type Manager<D> = <D as Database>::TransactionManager;

/// sqlx's count inside a transaction of ours. A `begin` that fails or is cancelled goes back one level
/// too far. From 1 that would be a `ROLLBACK`; from 2 it names a savepoint that does not exist.
const DEPTH_INSIDE: usize = 2;

pub(crate) struct Lent<D: Driver> {
    /// Both are there until it is dropped.
    connection: Option<D::Connection>,
    loan: Option<Loan<SqlxWire<D>>>,
    depth: usize,
}

impl<D: Driver> Lent<D> {
    /// `renew` clears the savepoints of earlier loans. sqlx keeps one that it has rolled back to, and
    /// would return to that one if the commit of the next, with the same name, were cancelled.
    pub(crate) async fn new(core: &Core<D>, renew: bool) -> Result<Self, Error> {
        let mut loan = core.lend(renew).await.map_err(refusal)?;
        let (inside, schema_changed) = (loan.in_transaction(), loan.take_schema_change());
        let prepared = loan.prepare_driver(|wire| {
            Box::pin(async move {
                let ready = async {
                    let connection = wire.connection().await?;
                    if schema_changed {
                        connection.flush().await?;
                        connection.clear_cached_statements().await?;
                    }
                    if inside { raise::<D>(connection).await } else { lower::<D>(connection).await }
                };
                ready.await.map_err(|error| fatal::<D>(&error))
            })
        });
        prepared.await.map_err(refusal)?;
        let closed = || refusal(XaError::new(XaCode::RM_FAIL, "the connection is closed"));
        let connection = loan.wire().and_then(|wire| wire.connection.take()).ok_or_else(closed)?;
        let depth = Manager::<D>::get_transaction_depth(&connection);
        Ok(Self { connection: Some(connection), loan: Some(loan), depth })
    }

    pub(crate) fn connection(&self) -> &D::Connection {
        self.connection.as_ref().expect("only the destructor takes the connection")
    }

    /// The connection, unless its statements would run in another transaction than the caller's.
    pub(crate) fn checked(&mut self) -> XaResult<&mut D::Connection> {
        // A destructor may need the connection while a panic unwinds.
        if let Some(loan) = self.loan.as_ref().filter(|_| !std::thread::panicking()) {
            loan.check_caller()?;
        }
        Ok(self.connection.as_mut().expect("only the destructor takes the connection"))
    }

    /// Releases the savepoints that sqlx has left, as [`new`](Self::new) can. In a branch that has
    /// failed this fails first, and so sqlx keeps its count.
    pub(crate) async fn begin(&mut self) -> Result<Transaction<'_, D>, Error> {
        let release = self.loan.as_ref().and_then(Loan::release_savepoints);
        let connection = self.checked().map_err(refusal)?;
        if let Some(release) = release {
            send::<D>(connection, release).await?;
        }
        connection.begin().await
    }

    pub(crate) fn core(&self) -> Option<&Core<D>> {
        self.loan.as_ref().map(Loan::client)
    }
}

async fn raise<D: Driver>(connection: &mut D::Connection) -> Result<(), Error> {
    while let depth @ ..DEPTH_INSIDE = Manager::<D>::get_transaction_depth(connection) {
        let savepoint = format!("SAVEPOINT {}", savepoint_name(depth));
        let first = (depth == 0).then(|| sqlx::AssertSqlSafe(savepoint.as_str()).into_sql_str());
        Manager::<D>::begin(connection, first).await?;
        send::<D>(connection, &format!("RELEASE {savepoint}")).await?;
    }
    Ok(())
}

/// Gives sqlx an empty transaction to roll back, level by level.
async fn lower<D: Driver>(connection: &mut D::Connection) -> Result<(), Error> {
    let depth = Manager::<D>::get_transaction_depth(connection);
    if depth > 0 {
        let savepoints = (1..depth).map(|at| format!(";SAVEPOINT {}", savepoint_name(at)));
        send::<D>(connection, &format!("START TRANSACTION{}", savepoints.collect::<String>()))
            .await?;
    }
    for _ in 0..depth {
        Manager::<D>::rollback(connection).await?;
    }
    Ok(())
}

/// The name of the savepoint that sqlx sets when its count is `depth`.
fn savepoint_name(depth: usize) -> String {
    let statement = begin_ansi_transaction_sql(depth);
    statement.as_str().strip_prefix("SAVEPOINT ").unwrap_or("jta_depth").to_owned()
}

impl<D: Driver> Drop for Lent<D> {
    fn drop(&mut self) {
        let (Some(mut loan), Some(connection)) = (self.loan.take(), self.connection.take()) else {
            return;
        };
        if Manager::<D>::get_transaction_depth(&connection) != self.depth {
            loan.unbalanced();
        }
        if let Some(wire) = loan.wire() {
            wire.connection = Some(connection);
        }
        // Outside a branch, this sends a rollback that sqlx has queued, and makes the session reusable.
        let core = loan.client().share();
        drop(loan);
        if let Some(release) = core.release()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(release);
        }
    }
}

impl<D: Driver> fmt::Debug for Lent<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.loan.fmt(f)
    }
}

/// Declares a client's raw connection, and implements `Acquire` for both.
macro_rules! raw_connection {
    ($client:ident, $database:ty; $(#[$docs:meta])* pub struct $raw:ident;) => {
        $(#[$docs])*
        ///
        /// # Panics
        /// `&mut *raw` panics if the task is in another transaction than the one in which the
        /// connection was lent, or in one where it was lent in none. It cannot return an error, and
        /// the statement would commit apart from its transaction.
        #[derive(Debug)]
        pub struct $raw($crate::raw::Lent<$database>);

        const _: () = {
            use std::ops::{Deref, DerefMut};
            use std::sync::{Mutex, PoisonError};

            use futures_util::future::BoxFuture;
            use jta_sql::{IsolationLevel, NestedTransaction};
            use sqlx::{Acquire, Error, Transaction};
            use $crate::executor::{outcome, refusal};
            use $crate::raw::Lent;

            type Connection = <$database as sqlx::Database>::Connection;

            impl $client {
                /// Trades the client for sqlx's own connection, for code that takes a `&mut` to that
                /// or calls `begin` on it. Cancelling may close the connection.
                ///
                /// # Errors
                /// Whatever would fail a statement; and always behind a pooler such as PgBouncer.
                pub async fn into_raw(mut self) -> Result<$raw, Error> {
                    Acquire::acquire(&mut self).await
                }

                /// Reports an error that came from the [raw connection](crate#the-raw-connection). If
                /// it is a deadlock or another conflict and the transaction now rolls back,
                /// `run_retrying` tries again.
                pub fn note_error(&self, error: &Error) {
                    self.core.note_error(&outcome::<$database>(error));
                }

                /// Another handle on the same client, for `jta-sea-orm` alone.
                #[doc(hidden)]
                pub fn share(&self) -> Self {
                    Self { held: None, core: self.core.share() }
                }

                /// For `jta-sea-orm` alone.
                #[doc(hidden)]
                pub async fn begin_nested(
                    &self,
                    level: Option<IsolationLevel>,
                    read_only: Option<bool>,
                ) -> jta_xa::XaResult<NestedTransaction> {
                    self.core.begin_nested(level, read_only).await
                }
            }

            impl $raw {
                /// Sets a savepoint if a transaction is open, and begins a transaction if not.
                ///
                /// # Errors
                /// If the server refuses, or the task is not in the connection's transaction.
                pub async fn begin(&mut self) -> Result<Transaction<'_, $database>, Error> {
                    self.0.begin().await
                }

                #[doc = concat!("See [`", stringify!($client), "::note_error`].")]
                pub fn note_error(&self, error: &Error) {
                    self.0.core().inspect(|core| core.note_error(&outcome::<$database>(error)));
                }
            }

            impl Deref for $raw {
                type Target = Connection;

                fn deref(&self) -> &Connection {
                    self.0.connection()
                }
            }

            impl DerefMut for $raw {
                fn deref_mut(&mut self) -> &mut Connection {
                    self.0.checked().unwrap_or_else(|refusal| panic!("{refusal}"))
                }
            }

            impl AsMut<Connection> for $raw {
                fn as_mut(&mut self) -> &mut Connection {
                    self
                }
            }

            impl<'c> Acquire<'c> for &'c mut $raw {
                type Database = $database;
                type Connection = &'c mut Connection;

                fn acquire(self) -> BoxFuture<'c, Result<&'c mut Connection, Error>> {
                    Box::pin(async move { self.0.checked().map_err(refusal) })
                }

                fn begin(self) -> BoxFuture<'c, Result<Transaction<'c, $database>, Error>> {
                    Box::pin(self.0.begin())
                }
            }

            impl<'c> Acquire<'c> for &'c mut $client {
                type Database = $database;
                type Connection = $raw;

                fn acquire(self) -> BoxFuture<'c, Result<$raw, Error>> {
                    self.held = None;
                    Box::pin(async move { Lent::new(&self.core, false).await.map($raw) })
                }

                /// sqlx's transaction cannot tell anybody when it is dropped. So the client keeps the
                /// raw connection until its own next call, or until it is dropped.
                fn begin(self) -> BoxFuture<'c, Result<Transaction<'c, $database>, Error>> {
                    self.held = None;
                    Box::pin(async move {
                        let raw = $raw(Lent::new(&self.core, true).await?);
                        let held = self.held.insert(Mutex::new(raw));
                        let raw = held.get_mut().unwrap_or_else(PoisonError::into_inner);
                        Acquire::begin(raw.0.checked().map_err(refusal)?).await
                    })
                }
            }
        };
    };
}

pub(crate) use raw_connection;
