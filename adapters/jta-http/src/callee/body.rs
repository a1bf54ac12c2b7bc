//! A response's body, whose making is part of the request's work.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Buf;
use http_body::{Body, Frame, SizeHint};
use jta_tm::{AsyncTransaction, AsyncTransactionManager, Manager};

use crate::rules::callee::Work;

type Item<B> = Option<Result<Frame<<B as Body>::Data>, <B as Body>::Error>>;

/// The body of a [`CalleeService`](crate::CalleeService)'s response. It polls the handler's body
/// inside the transaction. If that fails, or is dropped before its end, the transaction rolls back.
pub struct CalleeBody<B: Body> {
    inner: Option<Pin<Box<B>>>,
    /// What `inner` gave before the head was sent.
    first: Option<Box<Item<B>>>,
    context: Option<(Manager, Arc<dyn AsyncTransaction>)>,
    /// What is left of the `Content-Length` in the head.
    unsent: Option<u64>,
    /// Until the body has ended, the request is still running.
    work: Option<Work>,
}

impl<B: Body<Data: Send, Error: Send> + Send> CalleeBody<B> {
    pub(super) fn empty() -> Self {
        Self { inner: None, first: None, context: None, unsent: None, work: None }
    }

    pub(super) fn outside(body: B) -> Self {
        Self { inner: Some(Box::pin(body)), ..Self::empty() }
    }

    pub(super) fn inside(
        body: B,
        length: Option<u64>,
        context: (Manager, Arc<dyn AsyncTransaction>),
        work: Option<Work>,
    ) -> Self {
        let mut body = Self { context: Some(context), unsent: length, work, ..Self::outside(body) };
        // A body that is whole already ends the request here. The caller may prepare as soon as it
        // has the head, and the server may send that before it looks at the body.
        if body.is_end_stream() || length == Some(0) {
            body.work.take().into_iter().for_each(Work::succeed);
        } else if let Poll::Ready(first) = body.poll_inner(&mut Context::from_waker(Waker::noop()))
        {
            body.first = Some(Box::new(first));
        }
        body
    }

    fn poll_inner(&mut self, context: &mut Context<'_>) -> Poll<Item<B>> {
        let Some(inner) = &mut self.inner else { return Poll::Ready(None) };
        let Some((manager, transaction)) = &self.context else {
            return inner.as_mut().poll_frame(context);
        };
        let mut polled = Poll::Pending;
        let once = poll_fn(|context| {
            polled = inner.as_mut().poll_frame(context);
            Poll::Ready(())
        });
        let _ = manager.within(Some(transaction.clone()), Box::pin(once)).as_mut().poll(context);
        let item = std::task::ready!(polled);
        // A server stops polling once it has the trailers, or as many bytes as the head promised.
        let over = match &item {
            Some(Ok(frame)) => {
                let size = frame.data_ref().map_or(0, |data| data.remaining() as u64);
                self.unsent = self.unsent.map(|unsent| unsent.saturating_sub(size));
                frame.is_trailers() || inner.is_end_stream() || self.unsent == Some(0)
            }
            _ => true,
        };
        match self.work.take_if(|_| over) {
            Some(work) if matches!(item, Some(Err(_))) => {
                work.fail("a response's body failed".into())
            }
            work => work.into_iter().for_each(Work::succeed),
        }
        Poll::Ready(item)
    }
}

impl<B: Body<Data: Send, Error: Send> + Send> Body for CalleeBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Item<B>> {
        let body = self.get_mut();
        match body.first.take() {
            Some(first) => Poll::Ready(*first),
            None => body.poll_inner(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_none() && self.inner.as_ref().is_none_or(|inner| inner.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.inner.as_ref().map_or(SizeHint::with_exact(0), |inner| inner.size_hint());
        let first = self.first.as_deref().and_then(|item| item.as_ref()?.as_ref().ok()?.data_ref());
        let first = first.map_or(0, |data| data.remaining() as u64);
        let mut hint = SizeHint::new();
        hint.set_lower(rest.lower().saturating_add(first));
        if let Some(upper) = rest.upper() {
            hint.set_upper(upper.saturating_add(first));
        }
        hint
    }
}

impl<B: Body> fmt::Debug for CalleeBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CalleeBody").field("running", &self.work.is_some()).finish_non_exhaustive()
    }
}
