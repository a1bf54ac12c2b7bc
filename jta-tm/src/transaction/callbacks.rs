//! Registering a synchronization or an after-commit action, and running it.

use std::sync::Arc;

use jta_api::{Cause, ErrorKind, Receipt, Result, Status};
use jta_xa::BoxError;

use super::frame::Frame;
use super::result::CompletionResult;
use super::synchronizations::{Action, Callback, Kind, Synchronizations};
use super::tx::{Inner, Tx, TxState};
use crate::io::{Caller, unless};
#[cfg(feature = "tokio")]
use crate::io::{Unstoppable, await_callback};
use crate::limits::{Lane, MAX_SYNCHRONIZATIONS};
use crate::protocol::Outcome;

impl Tx {
    pub(super) fn register(&self, kind: Kind, callback: Callback) -> Result<()> {
        let doing = "register a synchronization";
        if kind == Kind::Ordinary {
            self.note_use();
        }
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
        self.with_room(&mut inner, doing)?.push(kind, callback);
        Ok(())
    }

    pub(crate) fn add_action(&self, action: Action) -> Result<()> {
        let doing = "add an after-commit action";
        self.io().check_process()?;
        self.note_use();
        let mut inner = self.inner.lock();
        self.check_active(&inner, doing)?;
        self.with_room(&mut inner, doing)?.actions.push(action);
        Ok(())
    }

    fn with_room<'a>(&self, inner: &'a mut Inner, doing: &str) -> Result<&'a mut Synchronizations> {
        let synchronizations = inner.synchronizations.get_or_insert_default();
        if synchronizations.len() >= MAX_SYNCHRONIZATIONS {
            let message = format!("cannot {doing}: the limit is {MAX_SYNCHRONIZATIONS}");
            return Err(self.error(ErrorKind::System, message).with_cause(Cause::Limit));
        }
        Ok(synchronizations)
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

    /// Runs every callback and, after a commit, every action, outside any transaction.
    pub(super) async fn after_completion(
        &self,
        mut synchronizations: Box<Synchronizations>,
        result: &CompletionResult,
        caller: Caller,
    ) {
        let actions = std::mem::take(&mut synchronizations.actions);
        self.report(synchronizations, result.outcome.status(), caller).await;
        if actions.is_empty() {
            return;
        }
        if result.outcome == Outcome::ReadOnly {
            let why = "an imported transaction that votes read-only never learns the outcome";
            tracing::warn!(transaction = %self.serial, "after-commit actions are dropped: {why}");
        }
        for action in actions {
            self.act(action, result.receipt(), caller).await;
        }
    }

    /// Tells the callbacks of a nested scope that its work has rolled back.
    pub(super) async fn after_undo(self: &Arc<Self>, own: Box<Synchronizations>, caller: Caller) {
        let transaction = self.clone();
        let rest = Box::pin(async move {
            let undone = CompletionResult::plain(Outcome::RolledBack);
            transaction.after_completion(own, &undone, caller).await;
        });
        #[cfg(feature = "tokio")]
        let rest = Unstoppable::new(&self.io().platform, rest);
        rest.await;
    }

    /// Without a receipt it only drops the action, which may block or panic too.
    async fn act(&self, action: Action, receipt: Option<Receipt>, caller: Caller) {
        let (context, lane) = (self.coordinator().context(), Lane::AfterCompletion);
        let mut frame = Frame::default();
        let result = match action {
            Action::Blocking(action) => {
                let call = move || context.enter(&mut frame, || _ = receipt.map(action));
                self.dispatcher(caller).run(lane, call).await
            }
            #[cfg(feature = "tokio")]
            Action::Async(action, runtime) => {
                let call = Box::pin(context.follow(frame, async move {
                    if let Some(future) = receipt.map(action) {
                        future.await;
                    }
                }));
                await_callback(&self.io().platform, lane, runtime, call).await
            }
        };
        if let Err(error) = result {
            tracing::warn!(transaction = %self.serial, %error, "an after-commit action failed");
        }
    }

    async fn report(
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
