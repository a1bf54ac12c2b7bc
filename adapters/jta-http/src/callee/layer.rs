//! The layer that runs a handler inside its caller's transaction.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use http::header::CONTENT_LENGTH;
use http::response::Parts;
use http::{Request, Response, StatusCode};
use http_body::Body;
use jta_tm::{AsyncTransaction, AsyncTransactionManager, Error};
use jta_xa::{BoxFuture, XaCode};
use tower_layer::Layer;
use tower_service::Service;

use super::body::CalleeBody;
use super::{Callee, Caller, attach, respond, unauthorized};
use crate::rules::callee::Work;
use crate::rules::message::{Answer, Reply};
use crate::wire::headers;

/// Runs each handler inside the transaction that its request carries, so that pools and peers
/// enlist there as usual. [`Callee::layer`] makes it.
///
/// | The request | What happens |
/// |---|---|
/// | has no token, or an unknown one | It gets the status 401. |
/// | has a token, and no transaction | It gets the status 400, so that its work never commits by itself. |
/// | came twice, came after its transaction ended, or came to the wrong instance | It gets the status 409 or 421. |
/// | would pass the [limit of imports](Callee::set_max_imports) | It gets the status 503. |
/// | any other | The handler runs. It sees the [`Caller`] among the extensions, and none of the protocol's headers. |
///
/// The transaction can only roll back if the handler fails, panics or is cancelled, or answers with
/// a status of 400 or above. A streaming body is polled inside the transaction too, and the
/// transaction cannot commit until that body has ended well.
///
/// Only this process remembers that a transaction has ended, and only for the last few thousand. A
/// late copy of a first request may so run the handler again, in a transaction that never commits.
///
/// Two layers of one callee may lie around a handler, and the stricter then holds. A layer inside
/// that of another callee refuses every request that the outer one has taken a token from.
#[derive(Clone)]
pub struct CalleeLayer {
    callee: Callee,
    optional: bool,
    commits: Arc<dyn Fn(&Parts) -> bool + Send + Sync>,
}

/// What a layer has learnt of a request, for a second layer around the same handler.
#[derive(Clone)]
struct Admitted {
    callee: Callee,
    caller: Caller,
    /// Present if there is a transaction. An inner layer sets it if that must not commit.
    objection: Option<Arc<AtomicBool>>,
}

impl CalleeLayer {
    pub(super) fn new(callee: Callee) -> Self {
        Self { callee, optional: false, commits: Arc::new(|head| head.status.as_u16() < 400) }
    }

    /// Also lets through requests that carry no transaction, **with or without a token**. Their
    /// handlers run outside any, unless an inner layer begins one. A wrong token is still refused.
    #[must_use]
    pub fn optional(self) -> Self {
        Self { optional: true, ..self }
    }

    /// Sets the responses after which the transaction may still commit, in place of those with a
    /// status below 400.
    #[must_use]
    pub fn commit_if(self, commits: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        Self { commits: Arc::new(commits), ..self }
    }

    /// Gives no work for a request that has no transaction, or that an outer layer has imported.
    fn admit<B>(&self, request: &mut Request<B>) -> Result<Option<Work>, Box<Response<String>>> {
        let has_branch = headers::has_branch(request.headers());
        let anonymous = !has_branch && !request.headers().contains_key(headers::TOKEN);
        let caller = match request.extensions().get::<Admitted>() {
            Some(outer) if !Arc::ptr_eq(&outer.callee.0, &self.callee.0) => None,
            Some(outer) if self.optional || outer.objection.is_some() => return Ok(None),
            Some(outer) => Some(outer.caller.clone()),
            None if anonymous && self.optional => return Ok(None),
            None => self.callee.authenticate(request.headers()),
        };
        let caller = caller.ok_or_else(unauthorized)?;
        let work =
            (has_branch || !self.optional).then(|| self.import(&caller, request, has_branch));
        let work = work.transpose().map_err(|answer| refuse(&answer))?;
        // A handler that passes its headers on must not pass on the token.
        headers::strip(request.headers_mut());
        let (callee, objection) = (self.callee.clone(), work.as_ref().map(|_| Arc::default()));
        request.extensions_mut().insert(Admitted { callee, caller: caller.clone(), objection });
        request.extensions_mut().insert(caller);
        Ok(work)
    }

    fn import<B>(
        &self,
        caller: &Caller,
        request: &Request<B>,
        has_branch: bool,
    ) -> Result<Work, Answer> {
        let read = match has_branch {
            true => headers::read_request(request.headers()),
            false => Err("this route needs a transaction, and the request carries none".to_owned()),
        };
        let read = read.map_err(|mut why| {
            if request.uri().path().rsplit('/').nth(1) == Some("jta") {
                why += "; mount the callee's router outside its layer";
            }
            caller.imports.says(Reply::error(XaCode::INVAL, why))
        })?;
        caller.imports.admit(&read, self.callee.0.max_imports.load(Ordering::Relaxed))
    }

    async fn transaction_of(&self, work: &Work) -> Result<Arc<dyn AsyncTransaction>, Error> {
        let manager = &self.callee.0.manager;
        let look =
            work.run(|| Ok::<_, Error>(manager.hand_over(async { manager.async_transaction() })));
        look?.await.ok_or_else(Error::no_transaction)
    }
}

fn refuse(answer: &Answer) -> Response<String> {
    let status = match answer.reply {
        Reply::Error(XaCode::INVAL, _) => StatusCode::BAD_REQUEST,
        Reply::Error(XaCode::RM_ERR | XaCode::RM_FAIL, _) => StatusCode::SERVICE_UNAVAILABLE,
        Reply::Elsewhere => StatusCode::MISDIRECTED_REQUEST,
        _ => StatusCode::CONFLICT,
    };
    respond(status, answer)
}

impl fmt::Debug for CalleeLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CalleeLayer").field("optional", &self.optional).finish_non_exhaustive()
    }
}

impl<S> Layer<S> for CalleeLayer {
    type Service = CalleeService<S>;

    fn layer(&self, inner: S) -> CalleeService<S> {
        CalleeService { layer: self.clone(), inner }
    }
}

/// The service of a [`CalleeLayer`].
#[derive(Debug, Clone)]
pub struct CalleeService<S> {
    layer: CalleeLayer,
    inner: S,
}

impl<S, B, R> Service<Request<B>> for CalleeService<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Send, Future: Send>,
    S: Clone + Send + 'static,
    B: Send + 'static,
    R: Body<Data: Send, Error: Send> + Send + 'static,
{
    type Response = Response<CalleeBody<R>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        // The service that is ready goes with the request.
        let (clone, layer) = (self.inner.clone(), self.layer.clone());
        let mut inner = std::mem::replace(&mut self.inner, clone);
        Box::pin(async move {
            let admitted = layer.admit(&mut request);
            let objection = request.extensions().get().and_then(|a: &Admitted| a.objection.clone());
            let objection = objection.unwrap_or_default();
            let work = match admitted {
                Ok(Some(work)) => work,
                Ok(None) => {
                    let (head, body) = inner.call(request).await?.into_parts();
                    objection.fetch_or(!(layer.commits)(&head), Ordering::Relaxed);
                    return Ok(Response::from_parts(head, CalleeBody::outside(body)));
                }
                Err(refusal) => return Ok(refusal.map(|_| CalleeBody::empty())),
            };
            let (manager, mut answer, mut result) = (&layer.callee.0.manager, work.answer(), None);
            let ran = async {
                let transaction = layer.transaction_of(&work).await?;
                let handler = async { result = Some(inner.call(request).await) };
                manager.within(Some(transaction.clone()), Box::pin(handler)).await?;
                Ok::<_, Error>(transaction)
            };
            let (transaction, response) = match (ran.await, result) {
                (Ok(transaction), Some(Ok(response))) => (transaction, response),
                (_, Some(Err(error))) => {
                    work.fail("a request's handler failed".to_owned());
                    return Err(error);
                }
                (ran, _) => {
                    let error = ran.err().unwrap_or_else(Error::no_transaction);
                    work.fail(error.to_string());
                    let transient = error.is_transient();
                    let code = if transient { XaCode::RB_TRANSIENT } else { XaCode::RB_ROLLBACK };
                    answer.reply = Reply::error(code, error.to_string());
                    return Ok(refuse(&answer).map(|_| CalleeBody::empty()));
                }
            };
            let (mut head, body) = response.into_parts();
            attach(&answer, &mut head.headers);
            let work = if (layer.commits)(&head) && !objection.load(Ordering::Relaxed) {
                Some(work)
            } else {
                work.fail(format!("a request was answered with the status {}", head.status));
                None
            };
            let length =
                head.headers.get(CONTENT_LENGTH).and_then(|v| v.to_str().ok()?.parse().ok());
            let body = CalleeBody::inside(body, length, (manager.clone(), transaction), work);
            Ok(Response::from_parts(head, body))
        })
    }
}
