//! The service that answers a caller's calls.

use std::convert::Infallible;
use std::task::{Context, Poll};

use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use jta_xa::{BoxFuture, XaCode};
use tower_service::Service;

use super::{Callee, respond, unauthorized};
use crate::rules::message::{Message, Reply};
use crate::wire::headers;

/// Serves the calls with which callers end their transactions. It takes the last segment of the
/// path as the call's name, and reads no body.
///
/// Each call runs on a thread of the callee's own, and goes on to its end if the caller hangs up.
#[derive(Debug, Clone)]
pub struct CalleeRouter(pub(super) Callee);

impl<B> Service<Request<B>> for CalleeRouter {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (head, _) = request.into_parts();
        let (callee, caller) = (self.0.clone(), self.0.authenticate(&head.headers));
        Box::pin(async move {
            let Some(caller) = caller else { return Ok(unauthorized()) };
            let name = head.uri.path().rsplit('/').next().unwrap_or_default();
            let call = match head.method == Method::POST {
                true => headers::read_call(name, &head.headers),
                false => Err("a call takes the method POST".to_owned()),
            };
            let call = match call {
                Ok(call) => call,
                Err(why) => {
                    let answer = caller.imports.says(Reply::error(XaCode::INVAL, why));
                    return Ok(respond(StatusCode::BAD_REQUEST, &answer));
                }
            };
            let imports = caller.imports.clone();
            let frees_locks = matches!(call, Message::Commit { .. } | Message::Rollback { .. });
            let answer = callee.0.threads.run(frees_locks, move || imports.answer(&call)).await;
            let answer = answer.unwrap_or_else(|| {
                let reason = "too many calls are running, or this one was cut off";
                caller.imports.says(Reply::error(XaCode::RM_FAIL, reason))
            });
            let mut response = respond(StatusCode::OK, &answer);
            // A balancer that routes connections can then send the next try to another instance.
            if answer.reply == Reply::Elsewhere && head.version == Version::HTTP_11 {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok(response)
        })
    }
}
