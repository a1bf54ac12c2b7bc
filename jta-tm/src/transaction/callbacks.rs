//! Registering a synchronization, and running one of its callbacks.

use std::sync::Arc;

use jta_api::{Cause, ErrorKind, Result, Status};
use jta_xa::BoxError;

use super::frame::Frame;
use super::synchronizations::{Callback, Kind, Synchronizations};
use super::tx::{Tx, TxState};
use crate::io::{Caller, unless};
#[cfg(feature = "tokio")]
use crate::io::{Unstoppable, await_callback};
use crate::limits::{Lane, MAX_SYNCHRONIZATIONS};

impl Tx {
    pub(super) fn register(&self, kind: Kind, callback: Callback) -> Result<()> {
        let doing = "register a synchronization";
        let mut inner = self.inner.lock();
        if kind == Kind::Ordinary {
            self.check_active(&inner, doing)?;
        }
        // An ordinary callback that came now could no longer run before the interposed ones.
        let out_of_order =
            kind == Kind::Ordinary && inner.state == TxState::BeforeCompletion(Kind::Interposed);
        if out_of_order || !inner.state.takes_work() {
            return Err(self.too_late(&inner, doing));
        }
        let synchronizations = inner.synchronizations.get_or_insert_default();
        if synchronizations.len() >= MAX_SYNCHRONIZATIONS {
            let message = format!("cannot {doing}: the limit is {MAX_SYNCHRONIZATIONS}");
            return Err(self.error(ErrorKind::System, message).with_cause(Cause::Limit));
        }
        synchronizations.push(kind, callback);
        Ok(())
    }

    /// Runs one callback inside the transaction, whichever thread or task is completing it.
    ///
    /// A timeout ends the wait, unless the callback is blocking the caller's own thread. A callback
    /// that has begun then runs to its end in the background, and one that has not is skipped.
    pub(super) async fn before_completion(&self, callback: Callback, caller: Caller) {
        let (context, lane) = (self.coordinator().context(), Lane::BeforeCompletion);
        let Some(transaction) = self.shared() else { return };
        let mut frame = callback_frame(transaction.clone(), caller);
        let result = match callback {
            Callback::Blocking(callback) => {
                let call = move || match transaction.is_interrupted() {
                    true => Ok(()),
                    false => context.enter(&mut frame, || callback.before_completion()),
                };
                unless(self.interrupted(), self.dispatcher(caller).run(lane, call)).await
            }
            #[cfg(feature = "tokio")]
            Callback::Async(callback, runtime) => {
                let call = context.follow(frame, async move { callback.before_completion().await });
                let call = Box::pin(async move {
                    await_callback(&transaction.io().platform, lane, runtime, Box::pin(call)).await
                });
                unless(self.interrupted(), Unstoppable::new(&self.io().platform, call)).await
            }
        };
        let Some(result) = result else { return };
        if let Err(error) = result.unwrap_or_else(|panic| Err(BoxError::from(panic))) {
            let reason = self.reason(Cause::Synchronization, "a before-completion callback failed");
            self.mark(reason.with_source(error));
        }
    }

    /// Runs every callback, outside any transaction.
    pub(super) async fn after_completion(
        &self,
        synchronizations: Box<Synchronizations>,
        status: Status,
        caller: Caller,
    ) {
        let (context, lane) = (self.coordinator().context(), Lane::AfterCompletion);
        for callback in synchronizations.into_after() {
            let mut frame = Frame::default();
            let result = match callback {
                Callback::Blocking(callback) => {
                    let call =
                        move || context.enter(&mut frame, || callback.after_completion(status));
                    self.dispatcher(caller).run(lane, call).await
                }
                #[cfg(feature = "tokio")]
                Callback::Async(callback, runtime) => {
                    let call = async move { callback.after_completion(status).await };
                    let call = Box::pin(context.follow(frame, call));
                    await_callback(&self.io().platform, lane, runtime, call).await
                }
            };
            if let Err(error) = result {
                tracing::warn!(transaction = %self.serial, %error, "an after-completion callback failed");
            }
        }
    }
}

/// The frame for a before-completion callback. Only a blocking caller's own frame is known.
fn callback_frame(transaction: Arc<Tx>, caller: Caller) -> Frame {
    let context = transaction.coordinator().context();
    let mut frame = match caller {
        Caller::Thread => context.with(|frame| frame.beneath(Some(transaction))),
        _ => Frame::default().beneath(Some(transaction)),
    };
    frame.in_callback = true;
    frame
}
