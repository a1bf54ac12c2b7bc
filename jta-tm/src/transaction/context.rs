//! Which transaction the running code belongs to, per manager. A task's context is put on the
//! thread for the length of each poll, so blocking and async code read the same place.

use std::cell::RefCell;
use std::sync::Arc;

use super::frame::Frame;
use super::tx::{Coordinator, Tx};
use crate::platform::{Lasting, at_thread_exit, lasting, per_thread};

/// A thread's frames, one for each manager that it uses.
struct Frames {
    /// Most threads use one manager, and then allocate nothing.
    first: (Context, Frame),
    others: Vec<(Context, Frame)>,
}

per_thread! {
    static FRAMES: Lasting<RefCell<Frames>> = const { lasting(RefCell::new(Frames::new())) };
}

impl Frames {
    const fn new() -> Self {
        Self { first: (Context(0), Frame::new(false)), others: Vec::new() }
    }

    #[cold]
    fn find(&mut self, context: Context) -> &mut Frame {
        if let Some(index) = self.others.iter().position(|(known, _)| *known == context) {
            return &mut self.others[index].1;
        }
        at_thread_exit(|| drop(FRAMES.try_with(|frames| frames.replace(Self::new()))));
        if self.first.1.is_blank() {
            self.first = (context, Frame::new(false));
            return &mut self.first.1;
        }
        self.others.retain(|(_, frame)| !frame.is_blank());
        let index = self.others.len();
        self.others.push((context, Frame::new(false)));
        &mut self.others[index].1
    }
}

/// One manager's key to the frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Context(u64);

impl Coordinator {
    #[inline]
    pub(crate) fn context(&self) -> Context {
        Context(self.id)
    }
}

impl Context {
    /// `visit` must not run others' code, nor drop a transaction.
    #[inline(always)]
    pub(crate) fn with<R>(self, visit: impl FnOnce(&mut Frame) -> R) -> R {
        let visited = FRAMES.try_with(|frames| {
            let frames = &mut *frames.borrow_mut();
            let frame =
                if frames.first.0 == self { &mut frames.first.1 } else { frames.find(self) };
            if let Some(tasks) = &mut frame.tasks {
                tasks.switch(&mut frame.transaction);
            }
            visit(frame)
        });
        visited.expect("the frames last as long as their thread")
    }

    #[inline]
    pub(crate) fn transaction(self) -> Option<Arc<Tx>> {
        self.with(|frame| frame.transaction.clone())
    }

    /// Takes `transaction` off the thread, if it is there. A scope keeps its transaction until its
    /// work has returned.
    #[inline]
    pub(crate) fn release(self, transaction: &Tx) -> Option<Arc<Tx>> {
        self.with(|frame| {
            let kept = frame.scoped == Some(transaction.serial);
            frame.transaction.take_if(|current| !kept && std::ptr::eq(&**current, transaction))
        })
    }

    /// Puts back a transaction that was not the caller's to end: an imported one, or that of a
    /// callback. The rest of the caller's work would otherwise commit by itself.
    #[cold]
    pub(crate) fn restore(self, released: Option<Arc<Tx>>) {
        let in_callback = self.with(|frame| frame.in_callback);
        if let Some(transaction) = released.filter(|own| in_callback || own.superior.is_some()) {
            let _other = self.with(|frame| frame.transaction.replace(transaction));
        }
    }

    /// Runs `code` in `frame`, and puts the thread's own back even after a panic.
    pub(crate) fn enter<R>(self, frame: &mut Frame, code: impl FnOnce() -> R) -> R {
        struct Swap<'a>(Context, &'a mut Frame);

        impl Swap<'_> {
            fn swap(&mut self) {
                self.0.with(|current| std::mem::swap(current, self.1));
            }
        }

        impl Drop for Swap<'_> {
            fn drop(&mut self) {
                self.swap();
            }
        }

        let mut swap = Swap(self, frame);
        swap.swap();
        code()
    }

    /// Polls `future` in `frame`, wherever it moves. If it is cancelled, its destructors run there
    /// too: they belong to the work, and not to whoever drops it.
    #[cfg(feature = "tokio")]
    pub(crate) async fn follow<F: Future>(self, mut frame: Frame, future: F) -> F::Output {
        self.follow_in(&mut frame, future).await
    }

    /// The same, for a caller that looks at the frame afterwards.
    #[cfg(feature = "tokio")]
    pub(crate) async fn follow_in<F: Future>(self, frame: &mut Frame, future: F) -> F::Output {
        use std::pin::{Pin, pin};
        use std::task::{Poll, ready};

        struct Followed<'a, F>(Context, &'a mut Frame, Pin<&'a mut Option<F>>);

        impl<F> Drop for Followed<'_, F> {
            fn drop(&mut self) {
                let Self(context, frame, future) = self;
                if future.is_some() {
                    context.enter(frame, || future.set(None));
                }
            }
        }

        frame.in_task = true;
        let future = pin!(Some(future));
        let mut followed = Followed(self, frame, future);
        std::future::poll_fn(|context| {
            let Followed(_, frame, future) = &mut followed;
            self.enter(frame, || {
                let Some(running) = future.as_mut().as_pin_mut() else { return Poll::Pending };
                let output = ready!(running.poll(context));
                future.set(None);
                Poll::Ready(output)
            })
        })
        .await
    }
}
