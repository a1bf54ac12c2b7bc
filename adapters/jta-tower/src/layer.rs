use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::response::Parts;
use http::{Request, Response};
use jta_tm::{
    AsyncTransactionManager, Attribute, BoxFuture, Error, IsolationLevel, Manager, Scope,
};
use tower_layer::Layer;
use tower_service::Service;

use crate::TransactionBody;
use crate::response::{failure, is_success};

/// Runs each request in a transaction. The [front page](crate) says how each one ends.
#[derive(Clone)]
#[must_use]
pub struct TransactionLayer {
    manager: Manager,
    timeout: Duration,
    read_only: bool,
    isolation_level: Option<IsolationLevel>,
    commits: Arc<dyn Fn(&Parts) -> bool + Send + Sync>,
}

impl TransactionLayer {
    /// A layer whose transactions are those of `manager`.
    pub fn new(manager: &Manager) -> Self {
        Self {
            manager: manager.clone(),
            timeout: Duration::ZERO,
            read_only: false,
            isolation_level: None,
            commits: Arc::new(is_success),
        }
    }

    /// Sets the timeout of each transaction, in place of the manager's default. It counts from the
    /// request's head, so it includes the time that the handler takes to read the body.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes each transaction [read-only](Scope::read_only).
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Gives each transaction an [isolation level](Scope::isolation_level).
    pub fn isolation_level(self, level: IsolationLevel) -> Self {
        Self { isolation_level: Some(level), ..self }
    }

    /// Chooses the responses that commit, by their status, headers or extensions. By default those
    /// commit whose status is below 400, and that have no `grpc-status` header but 0.
    ///
    /// ```
    /// # let tm = jta_tm::Manager::with_log(jta_tm::MemoryLog::new())?;
    /// // A refused login is counted too.
    /// let layer = jta_tower::TransactionLayer::new(&tm)
    ///     .commit_if(|head| head.status.is_success() || head.status == 401);
    /// # Ok::<(), jta_tm::Error>(())
    /// ```
    pub fn commit_if(self, commits: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        Self { commits: Arc::new(commits), ..self }
    }

    fn scope(&self) -> Scope<'_> {
        let scope = self.manager.scope(Attribute::Required).timeout(self.timeout);
        let scope = if self.read_only { scope.read_only() } else { scope };
        self.isolation_level.map_or(scope, |level| scope.isolation_level(level))
    }

    async fn serve<B, E, F: Future<Output = Result<Response<B>, E>>>(
        self,
        handler: impl FnOnce() -> F,
    ) -> Result<Response<TransactionBody<B>>, E> {
        let mut transaction = None;
        let work = async {
            transaction = self.manager.async_transaction();
            let (head, body) = handler().await.map_err(Stop::Service)?.into_parts();
            let commits = (self.commits)(&head);
            let response = Response::from_parts(head, body);
            if commits { Ok(response) } else { Err(Stop::Response(Box::new(response))) }
        };
        let response = match self.scope().run_async(work).await {
            Ok(response) => response,
            Err(Stop::Response(response)) => *response,
            Err(Stop::Service(error)) => return Err(error),
            Err(Stop::Manager(error)) => {
                return Ok(failure(error, transaction.is_some(), TransactionBody::default()));
            }
        };
        Ok(response.map(|body| TransactionBody::new(body, self.manager, transaction)))
    }
}

/// Why a request does not commit.
enum Stop<B, E> {
    Response(Box<Response<B>>),
    Service(E),
    Manager(Error),
}

impl<B, E> From<Error> for Stop<B, E> {
    fn from(error: Error) -> Self {
        Self::Manager(error)
    }
}

impl<S> Layer<S> for TransactionLayer {
    type Service = TransactionService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        TransactionService { layer: self.clone(), inner }
    }
}

impl fmt::Debug for TransactionLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionLayer").field("manager", &self.manager).finish_non_exhaustive()
    }
}

/// A service under a [`TransactionLayer`].
#[derive(Debug, Clone)]
pub struct TransactionService<S> {
    layer: TransactionLayer,
    inner: S,
}

impl<S, In, Out> Service<Request<In>> for TransactionService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Error: Send, Future: Send>,
    S: Clone + Send + 'static,
    In: Send + 'static,
    Out: Send + 'static,
{
    type Response = Response<TransactionBody<Out>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // A service may work in `call` itself, so that waits for the transaction. It is made on
        // the one that is ready, and the clone stays behind.
        let clone = self.inner.clone();
        let mut ready = std::mem::replace(&mut self.inner, clone);
        Box::pin(self.layer.clone().serve(move || ready.call(request)))
    }
}
