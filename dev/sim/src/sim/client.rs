//! The application: it runs transactions in every way that the manager offers, and not always well.

use std::sync::Arc;
use std::time::Duration;

use futures_channel::oneshot;
use jta_api::{
    AsyncTransaction, BoxError, Error, Receipt, Result, Status, Synchronization, Transaction,
    UserTransaction,
};
use jta_xa::{Dispatch, Flags};

use super::coverage::Event;
use super::dice;
use super::executor::{self, Pid, Role, block_on, is_alive, sleep, spawn};
use super::history::{History, Part};
use super::network::Target;
use super::node::{self, Host};
use super::world::{count, strikes, world};
use crate::Attribute;
use crate::io::{self, Resource, unless};
use crate::platform::Runtime;
use crate::transaction::Tx;

/// Counts a client as being at work, until it is dropped with or without its process.
pub(super) struct AtWork;

impl AtWork {
    pub(super) fn next_transaction() -> Option<Self> {
        world(|world| {
            world.transactions_left = world.transactions_left.checked_sub(1)?;
            world.clients_at_work += 1;
            Some(Self)
        })
    }
}

impl Drop for AtWork {
    fn drop(&mut self) {
        world(|world| world.clients_at_work -= 1);
    }
}

pub(super) async fn run(host: Host) {
    while let Some(_at_work) = AtWork::next_transaction() {
        let hurried = dice::one_in(6);
        let timeout = Duration::from_micros(1)
            + if hurried { dice::up_to(40) } else { Duration::from_millis(500) };
        match dice::within(..4) {
            0 => on_a_thread(&host, timeout).await,
            1 => in_a_scope(&host, timeout).await,
            _ => detached(&host, timeout).await,
        }
        if strikes(|weather| weather.crash * 2) {
            node::condemn(host.process);
        }
        sleep(dice::up_to(if dice::one_in(8) { 200 } else { 5 })).await;
    }
}

/// One transaction, from its caller's side.
#[derive(Clone, Copy)]
struct Caller {
    process: Pid,
    story: usize,
    /// The transaction's own is no later.
    deadline: Duration,
}

impl Caller {
    fn new(host: &Host, transaction: &Tx, timeout: Duration) -> Self {
        let story = world(|world| world.history.begin(transaction.id()));
        Self { process: host.process, story, deadline: executor::now() + timeout }
    }

    /// What a dead process hears does not count.
    fn tell(self, news: impl FnOnce(&mut History)) {
        if is_alive(self.process) {
            world(|world| news(&mut world.history));
        }
    }

    fn doom(self, why: &'static str) {
        self.tell(|history| history.stories[self.story].doom(why));
    }

    /// Does the transaction's work. Returns whether to ask for a commit.
    async fn work(self, host: &Host, transaction: &Arc<Tx>, driver: io::Caller) -> bool {
        if dice::one_in(2) {
            let _ = transaction.register_synchronization(Arc::new(self));
        }
        let part = Part { story: self.story, nested: false };
        let mut commit = !dice::one_in(12);
        match statements(host, transaction, part, driver).await {
            Ok(()) => {}
            Err(Setback::Statement) => commit = false,
            Err(Setback::Association) => self.doom("it could not enlist or delist"),
        }
        if dice::one_in(8) {
            let transaction = transaction.clone();
            spawn(self.process, async move {
                sleep(dice::up_to(20)).await;
                if transaction.set_rollback_only().is_ok() {
                    count(Event::MarkedFromElsewhere);
                    self.doom("it was marked for rollback");
                }
            });
        }
        if !commit {
            self.doom("its caller rolls it back");
        } else if executor::now() >= self.deadline {
            self.doom("it has timed out");
        }
        self.tell(|history| history.stories[self.story].asked = commit);
        commit
    }

    /// Takes the answer to a commit, which has a receipt, or to a rollback.
    fn hear(self, answer: Result<Option<Receipt>>) {
        self.tell(|history| match &answer {
            Ok(Some(receipt)) => history.committed(self.story, Some(receipt.pending())),
            Ok(None) => history.rolled_back(self.story),
            Err(error) => history.failed(self.story, error),
        });
    }
}

impl Synchronization for Caller {
    fn before_completion(&self) -> Result<(), BoxError> {
        executor::check_unlocked();
        if dice::one_in(12) {
            count(Event::FailedCallback);
            self.doom("a callback failed");
            return Err("the cache could not be flushed".into());
        }
        Ok(())
    }

    fn after_completion(&self, status: Status) {
        executor::check_unlocked();
        self.tell(|history| history.stories[self.story].completed(status));
    }
}

pub(super) enum Setback {
    /// The application knows, and must not commit.
    Statement,
    /// The manager knows, and must not let it.
    Association,
}

/// Enlists some resources, and reads or writes in each.
pub(super) async fn statements(
    host: &Host,
    transaction: &Tx,
    part: Part,
    driver: io::Caller,
) -> Result<(), Setback> {
    let mut targets = host.targets();
    for _ in 0..dice::pick(&[1, 2, 2, 2, 3, 3]) {
        let Some(last) = targets.len().checked_sub(1) else { break };
        let at = if dice::one_in(3) { last } else { dice::within(..=last) };
        let target = targets[at];
        let dispatch = dice::pick(match driver {
            io::Caller::Thread => &[Dispatch::Parallel, Dispatch::Parallel, Dispatch::ThreadBound],
            _ => &[Dispatch::Parallel, Dispatch::Parallel, Dispatch::Inline],
        });
        let odds = if driver == io::Caller::Thread { 4 } else { 1 };
        let blocking = target != Target::Subordinate && dice::within(..5) < odds;
        let dispatch = if blocking { dispatch } else { Dispatch::Parallel };
        let link = host.route(target).connect(Some(part), dispatch);
        let resource = match blocking {
            true => Resource::blocking(link.clone()),
            false => Resource::from_async(link.clone(), Runtime),
        };
        let single = resource.as_ref().is_ok_and(|resource| resource.info.is_last_resource());
        if single || target == Target::Subordinate || !dice::one_in(4) {
            targets.remove(at);
        }
        let enlist = || transaction.enlist(target.name(), resource.clone(), driver);
        enlist().await.map_err(|_| Setback::Association)?;
        link.work(!dice::one_in(5)).await.map_err(|_| Setback::Statement)?;
        if target != Target::Subordinate && dice::one_in(6) {
            let (address, flags) =
                (Arc::as_ptr(&link).addr(), dice::pick(&[Flags::SUCCESS, Flags::SUSPEND]));
            transaction.delist(address, flags, driver).await.map_err(|_| Setback::Association)?;
            if dice::one_in(2) {
                enlist().await.map_err(|_| Setback::Association)?;
            }
        }
    }
    Ok(())
}

async fn detached(host: &Host, timeout: Duration) {
    let Ok(transaction) = host.manager.shards().begin(timeout, None, Default::default()) else {
        return;
    };
    let caller = Caller::new(host, &transaction, timeout);
    let commit = caller.work(host, &transaction, io::Caller::Task).await;
    if dice::one_in(16) {
        count(Event::Abandoned);
        caller.doom("its caller has forgotten it");
    } else if commit {
        caller.hear(transaction.commit_async().await.map(Some));
    } else {
        caller.hear(transaction.rollback_async().await.map(|()| None));
    }
}

/// Why a scope's work did not commit.
enum Refusal {
    Own,
    Manager(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Manager(error)
    }
}

async fn in_a_scope(host: &Host, timeout: Duration) {
    let mut begun = None;
    let scope = host.manager.scope(Attribute::Required).timeout(timeout).run_async(async {
        let transaction = host.manager.coordinator().context().transaction().ok_or(Refusal::Own)?;
        let caller = *begun.insert(Caller::new(host, &transaction, timeout));
        caller.work(host, &transaction, io::Caller::Task).await.then_some(()).ok_or(Refusal::Own)
    });
    let patience = if dice::one_in(2) { dice::up_to(60) } else { Duration::from_secs(3600) };
    let (answer, Some(caller)) = (unless(sleep(patience), scope).await, begun) else { return };
    match answer {
        None => count(Event::DroppedFuture),
        Some(Ok(())) => caller.tell(|history| history.committed(caller.story, None)),
        Some(Err(Refusal::Own)) => caller.hear(Ok(None)),
        Some(Err(Refusal::Manager(error))) => caller.hear(Err(error)),
    }
}

async fn on_a_thread(host: &Host, timeout: Duration) {
    let (host, (done, joined)) = (host.clone(), oneshot::channel::<()>());
    let process = host.process;
    let thread = async move {
        let (manager, _done) = (&host.manager, done);
        let begun = manager.set_transaction_timeout(timeout).and_then(|()| manager.begin());
        let Some(transaction) = begun.ok().and(manager.coordinator().context().transaction())
        else {
            return;
        };
        count(Event::BlockingCaller);
        let caller = Caller::new(&host, &transaction, timeout);
        caller.hear(match block_on(caller.work(&host, &transaction, io::Caller::Thread)) {
            true => manager.commit().map(Some),
            false => manager.rollback().map(|()| None),
        });
    };
    executor::spawn_as(process, Role::Blocking, Box::pin(thread));
    let _ = joined.await;
}
