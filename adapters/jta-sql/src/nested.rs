//! An ORM's own transaction: a savepoint if a transaction is open, and a local transaction if not.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use jta_xa::{BoxFuture, Characteristics, XaCode, XaError, XaResult};

use crate::branch::{Local, rollback_error};
use crate::dialect::Sql;
use crate::effect::Effect;
use crate::local::Open;
use crate::savepoint::{Name, Step};
use crate::session::SessionGuard;
use crate::{Client, Connection, IsolationLevel, Outcome, Savepoint, Server, Text, Wire};

/// A transaction that an ORM has begun, whatever its driver. Dropping it does not wait: the rollback
/// goes before the connection's next statement or vote.
#[must_use = "dropping a transaction rolls it back"]
pub struct NestedTransaction(Box<dyn Ends>);

trait Ends: Send + Sync {
    fn end(&mut self, commit: bool) -> BoxFuture<'_, XaResult<()>>;
}

enum Level<W: Wire> {
    InBranch(Savepoint<W>),
    Local(Client<W>),
    InLocal(Client<W>, u64),
}

/// Empty once the transaction has ended.
struct Unended<W: Wire>(Option<Level<W>>);

impl<W: Wire> Client<W> {
    /// Begins a transaction, inside the open one if there is any. `read_only` and `level` replace the
    /// session's defaults.
    ///
    /// # Errors
    /// `XAER_INVAL` if a savepoint is to be stricter than its transaction; or why no statement may run.
    pub async fn begin_nested(
        &self,
        level: Option<IsolationLevel>,
        read_only: Option<bool>,
    ) -> XaResult<NestedTransaction> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let connection = &self.0.connection;
        let begun = if self.is_enlisted() {
            self.check_inherits(level, read_only).await?;
            Level::InBranch(self.savepoint().await?)
        } else if connection.table().local_transaction.is_some() {
            self.check_inherits(level, read_only).await?;
            let number = NEXT.fetch_add(1, Relaxed);
            self.0.control(&Name::Client(number).sql(Step::Set), Into::into).await?;
            Level::InLocal(self.share(), number)
        } else {
            let access = read_only.map(|it| if it { "READ ONLY" } else { "READ WRITE" }.to_owned());
            let isolation = level.map(|level| format!("ISOLATION LEVEL {level}"));
            let modes = isolation.into_iter().chain(access).collect::<Vec<_>>().join(", ");
            let begin = connection.begin_local();
            let sql = (!modes.is_empty()).then(|| match W::SERVER {
                Server::Postgres => format!("{begin};SET TRANSACTION {modes}"),
                Server::MySql => format!("SET TRANSACTION {modes};{begin}"),
            });
            self.begin(sql.as_deref()).await?;
            let declared = Characteristics::default().with_read_only(read_only == Some(true));
            connection.table().local_declared =
                level.map_or(declared, |level| declared.with_isolation_level(level));
            Level::Local(self.share())
        };
        Ok(NestedTransaction(Box::new(Unended(Some(begun)))))
    }

    /// Begins a local transaction with the application's own statement.
    ///
    /// # Errors
    /// `XAER_INVAL` if `sql` begins none; `XAER_OUTSIDE` if one is open; or why it may not run.
    pub async fn begin_with(&self, sql: &str) -> XaResult<NestedTransaction> {
        if !matches!(Effect::of(W::SERVER, sql), Effect { begins: true, ends: false, .. }) {
            return Err(XaError::new(XaCode::INVAL, "the statement begins no transaction"));
        }
        self.begin(Some(sql)).await?;
        Ok(NestedTransaction(Box::new(Unended(Some(Level::Local(self.share()))))))
    }

    /// A savepoint has the isolation level and the access mode of its transaction.
    async fn check_inherits(
        &self,
        level: Option<IsolationLevel>,
        read_only: Option<bool>,
    ) -> XaResult<()> {
        let outer = {
            let mut table = self.0.connection.table();
            let of_branch = self.0.branch.and_then(|serial| Some(table.numbered(serial)?.declared));
            of_branch.unwrap_or(table.local_declared)
        };
        let wanted = match level {
            Some(level) if (self.level_of(outer).await? as u8) < level as u8 => level.to_string(),
            _ if read_only == Some(true) && !outer.is_read_only() => "READ ONLY".to_owned(),
            _ => return Ok(()),
        };
        let text = format!(
            "an inner transaction is a savepoint, and cannot be {wanted} by itself: ask for that \
             where the outer transaction begins"
        );
        Err(XaError::new(XaCode::INVAL, text))
    }

    /// The isolation level of the open transaction, which was begun with `declared`.
    async fn level_of(&self, declared: Characteristics) -> XaResult<IsolationLevel> {
        use IsolationLevel::{ReadCommitted, ReadUncommitted, RepeatableRead, Serializable};
        if let Some(level) = declared.isolation_level() {
            return Ok(level);
        }
        let query = match W::SERVER {
            Server::Postgres => "SHOW transaction_isolation",
            Server::MySql => {
                "SHOW SESSION VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation')"
            }
        };
        let mut statement = self.statement(Text::Run(query)).await?;
        statement.begin().await?;
        let answer = statement.guard.run(query).await;
        statement.finish(answer.clone().map_or_else(Outcome::Failed, |_| Outcome::Done))?;
        let value = answer?.concat().pop().unwrap_or_default();
        let name = String::from_utf8_lossy(&value).to_uppercase().replace('-', " ");
        let mut stricter = [Serializable, RepeatableRead, ReadCommitted].into_iter();
        Ok(stricter.find(|level| level.to_string() == name).unwrap_or(ReadUncommitted))
    }
}

impl<W: Wire> Ends for Unended<W> {
    fn end(&mut self, commit: bool) -> BoxFuture<'_, XaResult<()>> {
        Box::pin(async move {
            let step = if commit { Step::Release } else { Step::Rollback };
            match &self.0 {
                // A release would doom the whole branch, where the ORM undoes this part alone.
                Some(Level::InBranch(savepoint)) if commit => savepoint.check_releasable()?,
                Some(Level::InBranch(_)) => {}
                Some(Level::Local(client)) => client.end(commit).await?,
                Some(Level::InLocal(client, number)) => {
                    let sql = Name::Client(*number).sql(step);
                    client.0.control(&sql, |it| rollback_error(W::SERVER.dialect(), &it)).await?;
                }
                None => {}
            }
            match self.0.take() {
                Some(Level::InBranch(savepoint)) if commit => savepoint.release().await,
                Some(Level::InBranch(savepoint)) => savepoint.rollback().await,
                _ => Ok(()),
            }
        })
    }
}

impl<W: Wire> Drop for Unended<W> {
    fn drop(&mut self) {
        match self.0.take() {
            Some(Level::InBranch(savepoint)) => savepoint.abandon(),
            Some(Level::Local(client)) => {
                client.abandon();
                // Otherwise a pool would close the connection.
                #[cfg(feature = "tokio")]
                if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                    runtime.spawn(async move {
                        let connection = &client.0.connection;
                        connection
                            .roll_back_abandoned(&mut connection.lock_first_session().await?)
                            .await
                    });
                }
            }
            Some(Level::InLocal(client, number)) => {
                let mut table = client.0.connection.table();
                if table.local_transaction.is_some() {
                    let oldest = table.abandoned_savepoint.map_or(number, |it| it.min(number));
                    table.abandoned_savepoint = Some(oldest);
                }
            }
            None => {}
        }
    }
}

impl<W: Wire> Connection<W> {
    /// Returns to a savepoint of the local transaction whose guard was dropped. If that fails, the
    /// transaction can only roll back.
    pub(crate) async fn undo_abandoned_local(&self, guard: &mut SessionGuard<W>) -> XaResult<()> {
        let number = {
            let mut table = self.table();
            table.abandoned_savepoint.take().filter(|_| table.local == Local::Open)
        };
        let Some(number) = number else { return Ok(()) };
        let Err(failure) = guard.run(&Name::Client(number).sql(Step::Rollback)).await else {
            return Ok(());
        };
        let error = rollback_error(self.dialect(), &failure);
        if let Some(state @ Ok(())) = &mut self.table().local_transaction {
            *state = Err(error.clone());
        }
        Err(error)
    }
}

impl NestedTransaction {
    /// Commits, or releases the savepoint.
    ///
    /// # Errors
    /// `XA_RB*` if the work is rolled back instead; `XAER_RMFAIL` if the answer was lost.
    pub async fn commit(mut self) -> XaResult<()> {
        self.0.end(true).await
    }

    /// Rolls back, also if cancelled.
    ///
    /// # Errors
    /// Why the outer transaction cannot go on; `XAER_RMFAIL` if the connection is lost.
    pub async fn rollback(mut self) -> XaResult<()> {
        self.0.end(false).await
    }
}

impl fmt::Debug for NestedTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NestedTransaction").finish_non_exhaustive()
    }
}
