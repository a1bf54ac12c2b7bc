//! The application's hook that sets up a new session.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use jta_xa::{BoxError, BoxFuture, Gate, XaCode, XaError, XaResult};

use crate::mode::Mode;

type Call<C> = dyn Fn(C) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync;

/// A hook for clients of type `C`. A blocking one returns a future that is ready.
pub(crate) struct Hook<C>(pub(crate) Box<Call<C>>);

/// Runs the hook on a client that works outside any transaction, and checks what it left behind.
pub(crate) async fn run<M: Mode>(
    hook: &Hook<M::Client>,
    connection: &M::Connection,
    deadline: Option<Instant>,
) -> XaResult<()> {
    // The gate is open while `running` lives, so a client that the hook keeps can do nothing.
    let running = Arc::new(());
    let seen_by_gate = Arc::downgrade(&running);
    let gate = Gate::new(move || match seen_by_gate.strong_count() {
        0 => Err(XaError::new(XaCode::PROTO, "this client works only inside its on_connect hook")),
        _ => Ok(()),
    });
    let call = AssertUnwindSafe(|| hook.0(M::client(connection, gate)));
    let mut work = catch_unwind(call).map_err(panicked)?;
    let work = poll_fn(move |context| {
        match catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))) {
            Ok(poll) => poll.map_err(|error| XaError::new(XaCode::RM_ERR, error)),
            Err(payload) => Poll::Ready(Err(panicked(payload))),
        }
    });
    M::await_hook(work, deadline).await?;
    drop(running);
    // A connection may not know yet in which state the hook's last statement left it.
    if !M::is_reusable(connection) {
        M::ping(connection, deadline).await?;
    }
    match M::is_reusable(connection) {
        true => Ok(()),
        false => Err(XaError::new(XaCode::PROTO, "the hook left a transaction open")),
    }
}

fn panicked(payload: Box<dyn Any + Send>) -> XaError {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
    XaError::new(XaCode::RM_ERR, format!("the hook panicked: {text}"))
}
