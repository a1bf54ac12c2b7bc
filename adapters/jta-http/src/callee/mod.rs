//! The callee's side: who may call, the layer around its handlers, and the router for the calls.

mod body;
mod layer;
mod router;
mod threads;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use jta_tm::{Error, ErrorKind, Manager, Result};
use parking_lot::RwLock;
use subtle::ConstantTimeEq;

use crate::rules::callee::Callee as Imports;
use crate::rules::message::Answer;
use crate::wire::headers;

pub use body::CalleeBody;
pub use layer::{CalleeLayer, CalleeService};
pub use router::CalleeRouter;

const DEFAULT_MAX_IMPORTS: usize = 1_024;
const MAX_NAME_SIZE: usize = 64;

/// Lets other services run their transactions in this one. Clones are cheap, and are the same
/// callee. Needs the feature `tower`.
///
/// It serves nobody until a caller is [allowed](Self::allow). Make one for each manager: the
/// [`layer`](Self::layer) and the [`router`](Self::router) must come from the same callee.
///
/// An imported transaction times out after the time that its caller had left, or the manager's
/// [default timeout](jta_tm::Builder::default_timeout) if that is shorter.
#[derive(Clone)]
pub struct Callee(Arc<Shared>);

struct Shared {
    manager: Manager,
    callers: RwLock<Vec<(Caller, Vec<HeaderValue>)>>,
    max_imports: AtomicUsize,
    threads: threads::Threads,
}

/// The service that sent a request. The [`CalleeLayer`] puts it among the request's extensions.
#[derive(Clone)]
pub struct Caller {
    name: Arc<str>,
    imports: Imports,
}

impl Caller {
    /// The name under which its token is [allowed](Callee::allow).
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl Callee {
    /// A callee that imports transactions into `manager`.
    pub fn new(manager: &Manager) -> Self {
        let (manager, max_imports) = (manager.clone(), DEFAULT_MAX_IMPORTS.into());
        Self(Arc::new(Shared {
            manager,
            callers: RwLock::default(),
            max_imports,
            threads: Default::default(),
        }))
    }

    /// Makes `tokens` the ones that stand for the caller `name`, in place of any earlier ones. To
    /// rotate a token, allow both, switch the caller over, and allow only the new one. With no
    /// token, the caller is locked out.
    ///
    /// The log keeps each prepared branch under its caller's name, so keep the name from one run to
    /// the next, and on every instance. A caller sees and ends only the branches under its name.
    ///
    /// # Errors
    /// `InvalidArgument` unless the name takes 1 to 64 visible ASCII characters and each token 1 to
    /// 1,024, or if another caller has one of the tokens. Nothing changes then.
    pub fn allow(&self, name: &str, tokens: &[&str]) -> Result<()> {
        let invalid = |why: String| Error::new(ErrorKind::InvalidArgument, why);
        if !headers::is_word(name, MAX_NAME_SIZE) {
            let why =
                format!("a caller's name takes 1 to {MAX_NAME_SIZE} visible ASCII characters");
            return Err(invalid(why));
        }
        let tokens = tokens.iter().map(|token| headers::token(token).map_err(invalid));
        let tokens = tokens.collect::<Result<Vec<_>>>()?;
        let mut callers = self.0.callers.write();
        let mut others = callers.iter().filter(|(caller, _)| caller.name() != name);
        if let Some((other, _)) = others.find(|(_, own)| own.iter().any(|t| tokens.contains(t))) {
            return Err(invalid(format!("the caller {:?} has that token already", other.name())));
        }
        match callers.iter_mut().find(|(caller, _)| caller.name() == name) {
            Some((_, own)) => *own = tokens,
            None => {
                let imports = Imports::new(&self.0.manager, name)?;
                callers.push((Caller { name: name.into(), imports }, tokens));
            }
        }
        Ok(())
    }

    /// Sets how many transactions each caller may have open or prepared in this process. A request
    /// that would open one more is refused at once. The default is 1,024.
    pub fn set_max_imports(&self, limit: usize) {
        self.0.max_imports.store(limit, Ordering::Relaxed);
    }

    /// The layer for the routes that work in a caller's transaction.
    pub fn layer(&self) -> CalleeLayer {
        CalleeLayer::new(self.clone())
    }

    /// The service for prepare, commit, rollback, forget and the recovery scan. Mount it at `/jta`
    /// under the base URL, outside the [`layer`](Self::layer).
    pub fn router(&self) -> CalleeRouter {
        CalleeRouter(self.clone())
    }

    /// Compares with every token, so the time depends only on their number and their lengths.
    fn authenticate(&self, headers: &HeaderMap) -> Option<Caller> {
        let mut given = headers.get_all(headers::TOKEN).iter();
        let (Some(given), None) = (given.next(), given.next()) else { return None };
        let (callers, mut found) = (self.0.callers.read(), None);
        for (caller, tokens) in callers.iter() {
            for token in tokens {
                if bool::from(token.as_bytes().ct_eq(given.as_bytes())) {
                    found = Some(caller);
                }
            }
        }
        found.cloned()
    }
}

fn unauthorized() -> Response<String> {
    let mut response = Response::new(String::new());
    *response.status_mut() = StatusCode::UNAUTHORIZED;
    response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("JTA-Token"));
    response
}

/// Puts the answer among a response's headers, and returns the body that goes with it.
fn attach(answer: &Answer, to: &mut HeaderMap) -> String {
    let (value, body) = headers::write_answer(answer);
    to.insert(headers::ANSWER, value);
    // The response may show work that never commits.
    to.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    body
}

fn respond(status: StatusCode, answer: &Answer) -> Response<String> {
    let mut response = Response::new(String::new());
    *response.status_mut() = status;
    *response.body_mut() = attach(answer, response.headers_mut());
    response
}

impl fmt::Debug for Callee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Callee").field("manager", &self.0.manager).finish_non_exhaustive()
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Caller").field(&self.name).finish()
    }
}
