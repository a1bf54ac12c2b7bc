use std::sync::Arc;

use futures_util::future::join;
use jta_sql::{Outcome, Text};
use jta_xa::{XaCode, XaError};
use postgres::Statement;
use postgres::types::Type;
use tokio_postgres::Client;

use crate::Error;
use crate::cache::{Staleness, StatementCache, Texts};
use crate::wire::PgWire;

pub(crate) type Core = jta_sql::Client<PgWire>;
type DriverResult<T> = Result<T, postgres::Error>;

/// SQL text, or a [`Statement`] that was prepared on the same connection.
///
/// Prefer text. Each connection prepares it once and keeps the statement from one borrow to the
/// next, while a `Statement` fails on any other connection of a pool.
pub trait ToStatement: sealed::Sealed + Sync {}

mod sealed {
    #[derive(Debug, Clone, Copy)]
    pub enum Query<'a> {
        Text(&'a str),
        Prepared(&'a postgres::Statement),
    }

    pub trait Sealed {
        fn query(&self) -> Query<'_>;
    }
}

pub(crate) use sealed::Query;

impl ToStatement for str {}
impl ToStatement for String {}
impl ToStatement for Statement {}

impl sealed::Sealed for str {
    fn query(&self) -> Query<'_> {
        Query::Text(self)
    }
}

impl sealed::Sealed for String {
    fn query(&self) -> Query<'_> {
        Query::Text(self)
    }
}

impl sealed::Sealed for Statement {
    fn query(&self) -> Query<'_> {
        Query::Prepared(self)
    }
}

/// What a call gets of the session.
pub(crate) struct Driver<'a> {
    pub(crate) client: &'a Client,
    cache: &'a mut StatementCache,
    texts: &'a mut Texts,
    context: &'a mut Context,
}

/// What is known about one call.
struct Context {
    in_transaction: bool,
    through_pooler: bool,
    /// The statement is of a kind that takes parameters or returns rows.
    is_query: bool,
    /// The text of the application's own `Statement`.
    text: Option<Arc<str>>,
    /// The statement was prepared before this call.
    reused: bool,
    repeated: bool,
    /// The session has lost statements that the driver relies on.
    deallocated: bool,
}

/// How a statement is sent.
pub(crate) enum Form {
    /// By its name.
    Prepared(Statement),
    /// As text, with the types of its parameters.
    Typed(Arc<str>, Vec<Type>),
}

impl Driver<'_> {
    /// Prepares a statement that the application keeps.
    pub(crate) async fn prepare(&mut self, sql: &str, types: &[Type]) -> DriverResult<Statement> {
        let statement = match types.is_empty() || self.context.through_pooler {
            true => self.cached(sql, types).await?,
            false => self.client.prepare_typed(sql, types).await?,
        };
        self.texts.remember(&statement, sql);
        Ok(statement)
    }

    async fn cached(&mut self, sql: &str, types: &[Type]) -> DriverResult<Statement> {
        let typed = (!types.is_empty())
            .then(|| format!("{sql}\0{:?}", types.iter().map(Type::oid).collect::<Vec<_>>()));
        let key = typed.as_deref().unwrap_or(sql);
        let cached = self.cache.get(key);
        self.context.reused = cached.is_some();
        if let Some(statement) = cached {
            return Ok(statement);
        }
        let Context { through_pooler, in_transaction, .. } = *self.context;
        let statement = match through_pooler {
            true => Box::pin(self.cache.describe(self.client, sql, types, in_transaction)).await?,
            false => self.client.prepare_typed(sql, types).await?,
        };
        self.cache.put(key, &statement);
        Ok(statement)
    }

    /// Readies a statement that is to run with so many parameters.
    pub(crate) async fn resolve(
        &mut self,
        query: Query<'_>,
        parameters: usize,
    ) -> DriverResult<Form> {
        let Context { through_pooler, is_query, .. } = *self.context;
        let (statement, text) = match query {
            Query::Text(sql) if through_pooler && parameters == 0 && !is_query => {
                return Ok(Form::Typed(sql.into(), Vec::new()));
            }
            Query::Text(sql) => (self.cached(sql, &[]).await?, through_pooler.then(|| sql.into())),
            Query::Prepared(statement) => {
                self.context.reused = true;
                (statement.clone(), self.context.text.clone().filter(|_| through_pooler))
            }
        };
        // The driver refuses a wrong number of parameters before it sends anything.
        Ok(match text.filter(|_| statement.params().len() == parameters) {
            Some(text) => Form::Typed(text, statement.params().to_vec()),
            None => Form::Prepared(statement),
        })
    }

    /// Readies a query whose types an ORM gives, and keeps it for later calls if `keep` says so.
    pub(crate) async fn resolve_with_types(
        &mut self,
        sql: &str,
        types: &[Type],
        keep: bool,
    ) -> DriverResult<Form> {
        if self.context.through_pooler {
            let params: Vec<_> = types.iter().map(|kind| ((), kind.clone())).collect();
            self.resolve_typed(sql, &params).await?;
            return Ok(Form::Typed(sql.into(), types.to_vec()));
        }
        Ok(Form::Prepared(match keep {
            true => self.cached(sql, types).await?,
            false => self.client.prepare_typed(sql, types).await?,
        }))
    }

    /// Readies a statement whose types the application gives. Behind a pooler the driver must know
    /// the types of its columns beforehand, for it could not look them up afterwards.
    pub(crate) async fn resolve_typed<P>(
        &mut self,
        sql: &str,
        params: &[(P, Type)],
    ) -> DriverResult<()> {
        if self.context.through_pooler && self.context.is_query {
            let types: Vec<_> = params.iter().map(|(_, kind)| kind.clone()).collect();
            self.cached(sql, &types).await?;
        }
        self.context.reused = false;
        Ok(())
    }

    /// Prepares a `COPY`, which the driver sends only by name. Behind a pooler the caller must be in
    /// a transaction, and drop the statement before that ends.
    pub(crate) async fn resolve_copy(&mut self, query: Query<'_>) -> DriverResult<Statement> {
        match (query, self.context.text.as_deref()) {
            (Query::Text(sql), _) | (_, Some(sql)) if self.context.through_pooler => {
                self.client.prepare(sql).await
            }
            (Query::Text(sql), _) => self.cached(sql, &[]).await,
            (Query::Prepared(statement), _) => Ok(statement.clone()),
        }
    }

    /// Whether `COPY` can run now.
    pub(crate) fn may_copy(&self) -> bool {
        self.context.in_transaction || !self.context.through_pooler
    }

    /// Empties the cache if the call failed because its statement is stale. Returns whether the
    /// call, which did nothing then, can be made again.
    pub(crate) fn may_repeat<T>(&mut self, query: Query<'_>, result: &DriverResult<T>) -> bool {
        let context = &mut *self.context;
        let staleness = result.as_ref().err().and_then(|it| Staleness::of(it, context.reused));
        let Some(staleness) = staleness.filter(|_| !context.repeated) else { return false };
        self.cache.clear(self.client);
        context.deallocated |= staleness == Staleness::Deallocated;
        context.repeated = matches!(query, Query::Text(_))
            && (staleness == Staleness::ParameterType || !context.in_transaction);
        context.repeated
    }
}

/// Pairs each parameter with its type.
pub(crate) fn typed<P>(params: impl Iterator<Item = P>, types: &[Type]) -> Vec<(P, Type)> {
    params.zip(types.iter().cloned()).collect()
}

/// What the application has given to a call.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Request<'a> {
    Run(Query<'a>),
    Prepare(&'a str),
}

impl<'a> Request<'a> {
    pub(crate) fn text(sql: &'a str) -> Self {
        Self::Run(Query::Text(sql))
    }
}

/// Makes one call of the application, behind its transaction's `BEGIN` if that is not yet sent.
pub(crate) async fn call<T>(
    core: &Core,
    request: Request<'_>,
    call: impl AsyncFnOnce(Driver<'_>) -> DriverResult<T>,
) -> Result<T, Error> {
    let (statement, output) = start(core, request, call).await?;
    statement.finish(Outcome::Done)?;
    Ok(output)
}

/// Like [`call`], but leaves it to the caller to finish a statement that has succeeded so far.
pub(crate) async fn start<T>(
    core: &Core,
    request: Request<'_>,
    call: impl AsyncFnOnce(Driver<'_>) -> DriverResult<T>,
) -> Result<(jta_sql::Statement<PgWire>, T), Error> {
    let text = match request {
        Request::Run(Query::Text(sql)) => Text::Run(sql),
        Request::Run(Query::Prepared(_)) => Text::Hidden,
        Request::Prepare(sql) => Text::Prepare(sql),
    };
    let mut statement = core.statement(text).await?;
    let text = match reveal(&mut statement, request) {
        Ok(text) => text,
        Err(refusal) => {
            return Err(statement.finish(Outcome::Neutral).err().unwrap_or(refusal).into());
        }
    };
    let mut context = Context {
        in_transaction: statement.in_transaction(),
        through_pooler: statement.through_pooler(),
        is_query: statement.is_query(),
        text,
        reused: false,
        repeated: false,
        deallocated: false,
    };
    let (stop, schema_changed) = (statement.stop(), statement.take_schema_change());
    // Preparing does nothing that a transaction must hold, and often needs no round trip.
    let begin = if let Request::Prepare(_) = request { None } else { statement.take_begin() };

    let PgWire { client, cache, texts, transport, .. } = statement.wire()?;
    let client = &*client;
    if schema_changed {
        cache.clear(client);
    }
    // Requests leave in the order in which their futures are first polled.
    let begun = async {
        match &begin {
            Some(begin) => client.batch_execute(begin).await,
            None => Ok(()),
        }
    };
    let both = join(begun, call(Driver { client, cache, texts, context: &mut context }));
    let (begun, result) = match stop.or(transport.drive(both)).await {
        Ok(answers) => answers,
        Err(reason) => {
            statement.finish(Outcome::Neutral)?;
            return Err(Error::Transaction(reason.into()));
        }
    };
    if let Err(error) = begun {
        let failure = transport.failure(&error).unwrap_or_else(|| jta_sql::Failure::lost(&error));
        return Err(statement.begin_failed(&failure).into());
    }
    let error = result.as_ref().err();
    let failure = error.and_then(|error| transport.failure(error));
    let staleness = error.and_then(|error| Staleness::of(error, context.reused));
    if context.deallocated || staleness == Some(Staleness::Deallocated) {
        statement.retire();
    }
    let error = match result {
        Ok(output) => return Ok((statement, output)),
        Err(error) => error,
    };
    let outcome = if staleness.is_some() { Outcome::Stale } else { Outcome::Failed };
    statement.finish(failure.map_or(Outcome::Neutral, outcome))?;
    Err(error.into())
}

/// Finds the text of the application's own `Statement`, and tells the core.
fn reveal(
    statement: &mut jta_sql::Statement<PgWire>,
    request: Request<'_>,
) -> Result<Option<Arc<str>>, XaError> {
    let Request::Run(Query::Prepared(prepared)) = request else { return Ok(None) };
    let text = statement.wire()?.texts.get(prepared);
    match &text {
        Some(text) => statement.reveal(text)?,
        None if statement.through_pooler() => {
            let text = "the statement was prepared on another connection: pass its text instead";
            return Err(XaError::new(XaCode::INVAL, text));
        }
        None => {}
    }
    Ok(text)
}
