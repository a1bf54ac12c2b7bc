//! Enlisting and delisting. The lock is never held across `start` or `end`: the enlistment is marked
//! as changing, and a completion that finds one so rolls back.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_xa::{Flags, XaCode, XaError, XaResult};

use super::enlistments::{Association, Enlistment};
use super::tx::{Inner, Tx};
use crate::io::{BranchId, Caller, Registered, Resource};
use crate::limits::MAX_ENLISTED;
use crate::platform::block_on;
use crate::protocol::Call;

/// How far the search for a branch to join has come.
#[derive(Clone, Copy)]
enum Search {
    From(usize),
    Found(usize),
}

enum Plan {
    /// It is associated already.
    Nothing,
    /// Ask whether it is the same resource manager as this enlistment's.
    Compare(usize, Box<Resource>),
    Start {
        position: usize,
        branch: u32,
        flags: Flags,
    },
}

/// A `start` or `end` under way. If the future is dropped, nobody knows whether it took effect.
struct Change<'a> {
    transaction: &'a Tx,
    position: usize,
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        let reason = "a task was cancelled while it enlisted or delisted a resource";
        let reason = self.transaction.reason(Cause::Application, reason);
        self.settle(Association::Active, Some(reason));
    }
}

impl Change<'_> {
    /// Returns whether completion has yet to look at the enlistments.
    #[inline(always)]
    fn settle(&self, association: Association, cause: Option<Error>) -> bool {
        let mut inner = self.transaction.inner.lock();
        if let Some(enlistment) = inner.enlistments.all.get_mut(self.position) {
            enlistment.association = association;
        }
        if let Some(reason) = cause {
            self.transaction.mark_locked(&mut inner, reason);
        }
        let in_time = inner.state.takes_work();
        Inner::wake(inner);
        in_time
    }

    /// Takes the answer to `start`. Returns whether it came before the transaction closed.
    #[inline(always)]
    fn started(self, name: &str, flags: Flags, answer: XaResult<()>) -> Result<bool> {
        let transaction = self.transaction;
        let Err(error) = answer else {
            tracing::trace!(transaction = %transaction.serial, resource = name, "enlisted");
            return Ok(self.finish(Association::Active, None));
        };
        let association = after_failed_start(flags, error.code());
        let kind = transaction.kind_of_failed_start(error.code());
        let reason = transaction.resource_failed("enlist", name, error);
        self.finish(association, Some(reason.clone()));
        Err(reason.with_context(kind, "the transaction must roll back"))
    }

    #[inline(always)]
    fn finish(self, association: Association, cause: Option<Error>) -> bool {
        std::mem::ManuallyDrop::new(self).settle(association, cause)
    }
}

impl Tx {
    /// Enlists for a blocking caller, which builds no future unless it has to wait or compare.
    #[inline]
    pub(super) fn enlist_blocking(
        &self,
        name: &str,
        mut resource: XaResult<Resource>,
    ) -> Result<()> {
        let (registered, resource) = self.admit(name, &mut resource)?;
        let (dispatcher, search) = (self.dispatcher(Caller::Thread), Search::From(0));
        let plan = if self.nests() {
            Poll::Pending
        } else {
            self.plan(resource, registered, search, None)?
        };
        match plan {
            Poll::Ready(Plan::Start { position, branch, flags }) => {
                let change = Change { transaction: self, position };
                let id = BranchId { serial: self.serial, number: branch };
                let answer =
                    self.start(resource, dispatcher, id, flags).now().unwrap_or_else(block_on);
                if change.started(name, flags, answer)? {
                    // Another thread may have opened the first nested scope meanwhile.
                    return if self.nests() { self.catch_up_blocking(resource) } else { Ok(()) };
                }
                block_on(Box::pin(self.undo_late_start(resource, id, dispatcher.caller)))
            }
            _ => block_on(Box::pin(self.enlist(name, Ok(resource.clone()), dispatcher.caller))),
        }
    }

    pub(crate) async fn enlist(
        &self,
        name: &str,
        mut resource: XaResult<Resource>,
        caller: Caller,
    ) -> Result<()> {
        let (registered, resource) = self.admit(name, &mut resource)?;
        let (dispatcher, mut search) = (self.dispatcher(caller), Search::From(0));
        if self.nests() {
            self.admit_nested(resource)?;
        }
        let (position, number, flags) = loop {
            let plan =
                poll_fn(|context| self.plan(resource, registered, search, Some(context.waker())));
            match plan.await? {
                Plan::Nothing => return self.catch_up(resource, caller).await,
                Plan::Start { position, branch, flags } => break (position, branch, flags),
                Plan::Compare(position, host) => {
                    // A branch of its own is always correct, so a failure to compare is a no.
                    search = match resource.is_same_rm(dispatcher, &host).await {
                        Ok(true) => Search::Found(position),
                        _ => Search::From(position + 1),
                    };
                }
            }
        };
        let change = Change { transaction: self, position };
        let id = BranchId { serial: self.serial, number };
        let answer = self.start(resource, dispatcher, id, flags).await;
        if change.started(name, flags, answer)? {
            return self.catch_up(resource, caller).await;
        }
        Box::pin(self.undo_late_start(resource, id, caller)).await
    }

    #[inline(always)]
    fn admit<'r>(
        &self,
        name: &str,
        resource: &'r mut XaResult<Resource>,
    ) -> Result<(&Registered, &'r Resource)> {
        let io = self.io();
        io.check_process()?;
        let (index, registered) = io.registry.find(name).ok_or_else(|| self.unregistered(name))?;
        let resource = resource.as_mut().map_err(|error| self.unfit(name, error))?;
        resource.index = index;
        Ok((registered, resource))
    }

    #[inline]
    fn plan(
        &self,
        resource: &Resource,
        entry: &Registered,
        search: Search,
        waker: Option<&Waker>,
    ) -> Poll<Result<Plan>> {
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        self.check_active(inner, "enlist a resource")?;
        if let Some(position) = inner.enlistments.position(resource.address()) {
            let enlistment = &mut inner.enlistments.all[position];
            let flags = match enlistment.association {
                Association::Active => return Poll::Ready(Ok(Plan::Nothing)),
                Association::Suspended => Flags::RESUME,
                Association::Ended | Association::Refused => Flags::JOIN,
                Association::Changing => {
                    waker.into_iter().for_each(|waker| inner.waiters.add(waker));
                    return Poll::Pending;
                }
            };
            enlistment.association = Association::Changing;
            return Poll::Ready(Ok(Plan::Start { position, branch: enlistment.branch, flags }));
        }
        let position = inner.enlistments.all.len();
        let (branch, flags) = match search {
            Search::Found(host) => (host, Flags::JOIN),
            Search::From(from) => match inner.enlistments.host_for(resource, from) {
                None => (position, Flags::NONE),
                Some(host) if inner.enlistments.all[host].association == Association::Changing => {
                    waker.into_iter().for_each(|waker| inner.waiters.add(waker));
                    return Poll::Pending;
                }
                Some(host) => {
                    let resource = Box::new(inner.enlistments.all[host].resource.clone());
                    return Poll::Ready(Ok(Plan::Compare(host, resource)));
                }
            },
        };
        if position >= MAX_ENLISTED {
            let message = format!("cannot enlist: the limit is {MAX_ENLISTED} resources");
            return Poll::Ready(Err(self
                .error(ErrorKind::System, message)
                .with_cause(Cause::Limit)));
        }
        if resource.info.is_last_resource() && flags == Flags::NONE {
            self.check_last_resource(inner, entry)?;
        }
        let recoverable = entry.recoverable;
        if !recoverable && self.superior.is_some() && self.io().shares_subordinates {
            let message = format!(
                "cannot enlist {:?} in an imported transaction: another instance of the shared log \
                 may have to finish it, so register it for recovery",
                entry.name
            );
            return Poll::Ready(Err(self.error(ErrorKind::NotSupported, message)));
        }
        let (branch, association) = (branch as u32, Association::Changing);
        inner.enlistments.push(Enlistment {
            resource: resource.clone(),
            branch,
            recoverable,
            association,
        });
        Poll::Ready(Ok(Plan::Start { position, branch, flags }))
    }

    fn check_last_resource(&self, inner: &Inner, entry: &Registered) -> Result<()> {
        if self.characteristics.is_read_only() {
            return Ok(());
        }
        let registry = &self.io().registry;
        let rival = inner
            .enlistments
            .all
            .iter()
            .find(|enlistment| enlistment.resource.info.is_last_resource());
        let why = if let Some(rival) = rival {
            let rival = &registry.get(rival.resource.index).name;
            format!("the transaction has one already, {rival:?}, and two cannot commit atomically")
        } else if self.superior.is_some() {
            "an imported transaction must be able to prepare".to_owned()
        } else if !entry.recoverable {
            "recovery must be able to reach it, since it holds the decision".to_owned()
        } else {
            return Ok(());
        };
        let name = &entry.name;
        let message = format!("cannot enlist {name:?} as a last resource, without XA: {why}");
        Err(self.error(ErrorKind::NotSupported, message))
    }

    /// The transaction began to roll back while the resource was starting, and may have missed it.
    async fn undo_late_start(
        &self,
        resource: &Resource,
        id: BranchId,
        caller: Caller,
    ) -> Result<()> {
        let dispatcher = self.dispatcher(caller);
        let _ = resource.end(dispatcher, id, Flags::FAIL).await;
        let _ = resource.perform(dispatcher, id, Call::Rollback, None).await;
        self.check_active(&self.inner.lock(), "enlist a resource")
    }

    pub(crate) async fn delist(&self, address: usize, flags: Flags, caller: Caller) -> Result<()> {
        if ![Flags::SUCCESS, Flags::SUSPEND, Flags::FAIL].contains(&flags) {
            let message = format!("cannot delist with {flags:?}: give SUCCESS, SUSPEND or FAIL");
            return Err(self.error(ErrorKind::InvalidArgument, message));
        }
        let (position, enlistment) = self.begin_delisting(address, flags)?;
        let name = &self.io().registry.get(enlistment.resource.index).name;
        let id = BranchId { serial: self.serial, number: enlistment.branch };
        let change = Change { transaction: self, position };
        match enlistment.resource.end(self.dispatcher(caller), id, flags).await {
            Ok(()) if flags == Flags::SUSPEND => change.finish(Association::Suspended, None),
            Ok(()) => change.finish(Association::Ended, None),
            Err(error) => {
                // After TMFAIL, a rollback code is the resource's way to agree.
                let agrees = flags == Flags::FAIL && error.code().is_rollback();
                let reason = self.resource_failed("delist", name, error);
                change.finish(Association::Ended, Some(reason.clone()));
                if agrees {
                    return Ok(());
                }
                return Err(
                    reason.with_context(ErrorKind::System, "the transaction must roll back")
                );
            }
        };
        Ok(())
    }

    fn begin_delisting(&self, address: usize, flags: Flags) -> Result<(usize, Enlistment)> {
        let mut inner = self.inner.lock();
        if !inner.state.takes_work() {
            return Err(self.too_late(&inner, "delist a resource"));
        }
        let position = inner.enlistments.position(address).filter(|position| {
            match inner.enlistments.all[*position].association {
                Association::Active => true,
                Association::Suspended => flags != Flags::SUSPEND,
                _ => false,
            }
        });
        let Some(position) = position else {
            let message = "cannot delist a resource that is not associated with the transaction";
            return Err(self.error(ErrorKind::IllegalState, message));
        };
        inner.enlistments.all[position].association = Association::Changing;
        let enlistment = inner.enlistments.all[position].clone();
        if flags == Flags::FAIL {
            let name = &self.io().registry.get(enlistment.resource.index).name;
            let message = format!("resource {name:?} was delisted as failed");
            self.mark_locked(&mut inner, self.reason(Cause::Application, message));
        }
        Ok((position, enlistment))
    }

    #[cold]
    pub(super) fn resource_failed(&self, doing: &str, name: &str, error: XaError) -> Error {
        self.reason(Cause::Resource, format!("a resource failed to {doing}"))
            .with_fault(Fault::new(name, error))
    }

    #[cold]
    fn unfit(&self, name: &str, error: &XaError) -> Error {
        self.error(ErrorKind::InvalidArgument, "cannot enlist")
            .with_fault(Fault::new(name, error.clone()))
    }

    #[cold]
    fn unregistered(&self, name: &str) -> Error {
        let message = format!(
            "cannot enlist {name:?}: after a crash nobody could finish its branch; register its \
             data source under that name, or opt out with `register_unrecoverable`"
        );
        self.error(ErrorKind::IllegalState, message).with_cause(Cause::Unregistered)
    }
}

/// What a connection may still hold after `start` failed with `code`.
fn after_failed_start(flags: Flags, code: XaCode) -> Association {
    match code {
        _ if flags == Flags::RESUME => Association::Suspended,
        _ if flags == Flags::JOIN || code.is_rollback() => Association::Ended,
        XaCode::RM_ERR | XaCode::NOTA | XaCode::INVAL | XaCode::PROTO => Association::Refused,
        XaCode::DUP_ID | XaCode::OUTSIDE => Association::Refused,
        _ => Association::Active,
    }
}
