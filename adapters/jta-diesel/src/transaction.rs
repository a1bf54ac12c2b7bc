//! diesel's own transactions: savepoints in a global transaction, and local ones outside.
//!
//! The clients keep diesel's `AnsiTransactionManager`, because applications and diesel's builder
//! name that type. It sends `BEGIN`, `COMMIT` and the rest through `batch_execute`, as an
//! application could. But it reports each step to the connection's instrumentation just before, and
//! that tells its statements from stray ones, which a global transaction refuses.

use std::num::NonZeroU32;
use std::sync::Arc;

use diesel::QueryResult;
use diesel::connection::{Instrumentation, InstrumentationEvent, StrQueryHelper};
use diesel::result::Error;
use jta_sql::{Client, Failure, NestedTransaction, Savepoint, Server, Wire};
use jta_xa::{XaCode, XaError};

use crate::driver::{Dialect, Driver};
use crate::error::{not_committed, refused};
use crate::shared::Shared;

/// How diesel's `build_transaction` begins, before the modes.
pub(crate) const BEGIN_WITH_MODES: &str = "BEGIN TRANSACTION";

/// What the transaction manager is about to do, and at which depth.
#[derive(Clone, Copy)]
enum Step {
    Begin(NonZeroU32),
    Commit(NonZeroU32),
    Rollback(NonZeroU32),
}

/// The instrumentation that diesel sees. It passes each event on to the application's.
pub(crate) struct Observer {
    pub(crate) shared: Arc<Shared>,
    step: Option<Step>,
}

impl Instrumentation for Observer {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        let step = match event {
            InstrumentationEvent::BeginTransaction { depth, .. } => Some(Step::Begin(depth)),
            InstrumentationEvent::CommitTransaction { depth, .. } => Some(Step::Commit(depth)),
            InstrumentationEvent::RollbackTransaction { depth, .. } => Some(Step::Rollback(depth)),
            _ => None,
        };
        self.shared.report(event);
        self.step = step;
    }
}

/// An open `transaction` call.
enum Level<W: Wire> {
    /// Dropping it rolls the whole global transaction back. After a cancelled call the client's
    /// further statements run inside the savepoint, and would be lost silently with it.
    Savepoint(Savepoint<W>),
    /// A local transaction, or a savepoint in one.
    Local(NestedTransaction),
}

/// The part of a client that is the same for diesel and diesel-async.
pub(crate) struct Core<W: Wire> {
    levels: Vec<(NonZeroU32, Level<W>)>,
    pub(crate) observer: Observer,
    pub(crate) client: Client<W>,
}

impl<W: Wire> Core<W> {
    pub(crate) fn new(client: Client<W>, shared: &Arc<Shared>) -> Self {
        let observer = Observer { shared: Arc::clone(shared), step: None };
        Self { levels: Vec::new(), observer, client }
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.observer.shared
    }

    /// Whether the next statement is the transaction manager's commit.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(crate) fn is_committing(&self) -> bool {
        matches!(self.observer.step, Some(Step::Commit(_)))
    }

    /// Gives up the open transactions, and returns what must run before a pool gets the connection.
    pub(crate) fn release(&mut self) -> Option<jta_xa::BoxFuture<'static, ()>> {
        let (outermost, release) = (self.levels.drain(..).next(), self.client.release());
        let Some((_, Level::Local(transaction))) = outermost else { return release };
        Some(Box::pin(async move {
            Level::<W>::Local(transaction).roll_back().await;
            if let Some(release) = release {
                release.await;
            }
        }))
    }

    /// `batch_execute`, for the transaction manager and for the application.
    pub(crate) fn batch<DB: Dialect>(&mut self, sql: &str) -> impl Future<Output = QueryResult<()>>
    where
        W: Driver<DB>,
    {
        // Taken now, or a future that is never polled would leave it to the application's next call.
        let step = self.observer.step.take();
        self.batch_as::<DB>(step, sql)
    }

    async fn batch_as<DB: Dialect>(&mut self, step: Option<Step>, sql: &str) -> QueryResult<()>
    where
        W: Driver<DB>,
    {
        self.shared().started(&StrQueryHelper::new(sql));
        let result = match step {
            None => W::batch(&self.client, sql).await,
            Some(Step::Begin(depth)) => {
                let level = Self::begin(&self.client, sql).await;
                level.map(|level| self.levels.push((depth, level)))
            }
            Some(Step::Commit(depth)) => match self.take(depth) {
                Some(level) => level.commit::<DB>().await,
                None => Err(Error::NotInTransaction),
            },
            // After a commit that has failed, the level is gone already.
            Some(Step::Rollback(depth)) => {
                if let Some(level) = self.take(depth) {
                    level.roll_back().await;
                }
                Ok(())
            }
        };
        self.shared().finished(&StrQueryHelper::new(sql), result)
    }

    /// The level to end. Any deeper one belongs to a call that was cancelled.
    fn take(&mut self, depth: NonZeroU32) -> Option<Level<W>> {
        let position = self.levels.iter().rposition(|(own, _)| *own == depth)?;
        self.levels.truncate(position + 1);
        self.levels.pop().map(|(_, level)| level)
    }

    async fn begin<DB: Dialect>(client: &Client<W>, sql: &str) -> QueryResult<Level<W>>
    where
        W: Driver<DB>,
    {
        let modes = sql.strip_prefix(BEGIN_WITH_MODES).filter(|_| W::SERVER == Server::Postgres);
        let plain = modes.is_some() || sql == "BEGIN" || sql.starts_with("SAVEPOINT ");
        let level = match (client.is_enlisted(), plain) {
            (true, true) => client.savepoint().await.map(Level::Savepoint),
            (true, false) => return Err(modes_refused(sql)),
            (false, true) => client.begin_nested(None, None).await.map(Level::Local),
            (false, false) => client.begin_with(sql).await.map(Level::Local),
        };
        let level = level.map_err(refused)?;
        let Some(modes) = modes.filter(|modes| !modes.is_empty()) else { return Ok(level) };
        // In a savepoint the server takes READ ONLY, and modes that the transaction has anyway.
        let Err(error) = W::batch(client, &format!("SET TRANSACTION{modes}")).await else {
            return Ok(level);
        };
        level.roll_back().await;
        let too_late = matches!(&error, Error::DatabaseError(_, information)
            if information.sqlstate() == "25001".parse().ok()
                || information.sqlstate() == "0A000".parse().ok());
        Err(if too_late && client.is_enlisted() { modes_refused(sql) } else { error })
    }
}

fn modes_refused(sql: &str) -> Error {
    let text = format!(
        "{sql:?} is a savepoint inside a global transaction, and cannot change that one's modes: \
         give the isolation level to the transaction's scope, or to the source"
    );
    refused(XaError::new(XaCode::PROTO, text))
}

impl<W: Wire> Level<W> {
    async fn commit<DB: Dialect>(self) -> QueryResult<()> {
        match self {
            Self::Savepoint(savepoint) => {
                let Err(error) = savepoint.check_releasable() else {
                    return savepoint.release().await.map_err(refused);
                };
                // The closure has ignored an error of PostgreSQL. The outer work may still go on.
                Self::Savepoint(savepoint).roll_back().await;
                Err(not_committed::<DB>(error))
            }
            Self::Local(transaction) => transaction.commit().await.map_err(not_committed::<DB>),
        }
    }

    /// If this fails, the work can never commit either. Its error would take the place of the
    /// application's own, which may be the conflict that it wants to retry.
    async fn roll_back(self) {
        match self {
            // Another try in the same snapshot would fail again, so the whole transaction must end.
            Self::Savepoint(savepoint) if has_failed_to_serialize(&savepoint) => drop(savepoint),
            Self::Savepoint(savepoint) => drop(savepoint.rollback().await),
            Self::Local(transaction) => drop(transaction.rollback().await),
        }
    }
}

fn has_failed_to_serialize<W: Wire>(savepoint: &Savepoint<W>) -> bool {
    let error = savepoint.check_releasable().err();
    let failure = error.as_ref().and_then(|error| error.get_ref()?.downcast_ref());
    matches!(failure, Some(Failure::Refused { state, .. }) if state == "40001")
}
