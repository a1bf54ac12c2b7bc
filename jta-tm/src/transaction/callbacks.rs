//! Registering a synchronization, and running one of its callbacks.

use std::sync::Arc;

use jta_api::{Cause, ErrorKind, Result, Status};
use jta_xa::BoxError;

use super::frame::Frame;
use super::synchronizations::{Callback, Kind, Synchronizations};
use super::tx::{Tx, TxState};
use crate::io::Caller;
use crate::limits::MAX_SYNCHRONIZATIONS;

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
    pub(super) async fn before_completion(&self, callback: Callback, caller: Caller) {
        let context = self.coordinator().context();
        let Some(transaction) = self.shared() else { return };
        let mut frame = callback_frame(transaction, caller);
        let result = match callback {
            Callback::Blocking(callback) => {
                let call = move || context.enter(&mut frame, || callback.before_completion());
                self.dispatcher(caller).run(call).await
            }
            #[cfg(feature = "tokio")]
            Callback::Async(callback, runtime) => {
                let call = context.follow(frame, async { callback.before_completion().await });
                crate::io::catch_panic_async(runtime, Box::pin(call)).await
            }
        };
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
        let context = self.coordinator().context();
        for callback in synchronizations.into_after() {
            let mut frame = Frame::default();
            let result = match callback {
                Callback::Blocking(callback) => {
                    let call =
                        move || context.enter(&mut frame, || callback.after_completion(status));
                    self.dispatcher(caller).run(call).await
                }
                #[cfg(feature = "tokio")]
                Callback::Async(callback, runtime) => {
                    let call = async move { callback.after_completion(status).await };
                    crate::io::catch_panic_async(runtime, Box::pin(context.follow(frame, call)))
                        .await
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
