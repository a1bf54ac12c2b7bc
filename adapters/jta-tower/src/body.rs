use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http_body::{Body, Frame, SizeHint};
use jta_tm::{AsyncTransaction, AsyncTransactionManager, Manager};

/// The body of a [`TransactionService`](crate::TransactionService)'s response. It polls the handler's
/// body in the request's transaction, so that a statement there fails and does not commit by itself.
pub struct TransactionBody<B>(Option<Inner<B>>);

struct Inner<B> {
    body: Pin<Box<B>>,
    manager: Manager,
    transaction: Option<Arc<dyn AsyncTransaction>>,
}

impl<B> TransactionBody<B> {
    pub(crate) fn new(
        body: B,
        manager: Manager,
        transaction: Option<Arc<dyn AsyncTransaction>>,
    ) -> Self {
        Self(Some(Inner { body: Box::pin(body), manager, transaction }))
    }
}

/// An empty body.
impl<B> Default for TransactionBody<B> {
    fn default() -> Self {
        Self(None)
    }
}

impl<B: Body<Data: Send, Error: Send> + Send> Body for TransactionBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let Some(Inner { body, manager, transaction }) = &mut self.get_mut().0 else {
            return Poll::Ready(None);
        };
        let mut frame = Poll::Pending;
        let one_poll = Box::pin(poll_fn(|context| {
            frame = body.as_mut().poll_frame(context);
            Poll::Ready(())
        }));
        // It fails or waits only to roll back a transaction that the body has left open.
        let _ = manager.within(transaction.clone(), one_poll).as_mut().poll(context);
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|inner| inner.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |inner| inner.body.size_hint())
    }
}

impl<B> fmt::Debug for TransactionBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionBody").finish_non_exhaustive()
    }
}
