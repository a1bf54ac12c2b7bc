//! Asks resources for their lock waits, and the log for those of other instances. One that is slow or
//! down is left out, and delays no later look.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use jta_xa::{LockWait, XaCode, XaResult};

use super::dispatcher::Caller;
use super::job::Job;
use super::registry::Connection;
use super::shared::Io;
use super::watch::{Watch, before, from_now, unless};
use crate::platform::now;

/// A look waits for an answer twice as long as the last one took, within these bounds.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
const MOST_PATIENCE: Duration = Duration::from_secs(10);
/// How long a resource or the log is left alone after a failure.
const REST: Duration = Duration::from_secs(1);
/// A connection is closed after this long with no look.
const IDLE_LIMIT: Duration = Duration::from_secs(5);

/// Hands questions to the task that serves one resource, or the log.
struct Mailbox<Q, A>(Watch<Letter<Q, A>>);

struct Letter<Q, A> {
    /// When it was asked, until it may be asked again.
    busy: Option<Instant>,
    took: Duration,
    question: Option<(Q, Job<Option<A>>)>,
}

impl<Q, A> Default for Letter<Q, A> {
    fn default() -> Self {
        Self { busy: None, took: Duration::ZERO, question: None }
    }
}

impl<Q, A: Send + 'static> Mailbox<Q, A> {
    /// An answer always comes from a call that began after this one did.
    async fn ask(&self, io: &Io, question: Q) -> Option<A> {
        let (answer, reply) = Job::pair();
        let took = self.0.update(|letter| {
            letter.busy.is_none().then(|| {
                (letter.busy, letter.question) = (Some(now()), Some((question, reply)));
                letter.took
            })
        })?;
        let patience = (took * 2).clamp(LEAST_PATIENCE, MOST_PATIENCE);
        before(&io.platform, from_now(patience), answer).await?
    }

    async fn next(&self) -> (Q, Job<Option<A>>) {
        loop {
            self.0.until(|letter| letter.question.is_some()).await;
            if let Some(question) = self.0.update(|letter| letter.question.take()) {
                return question;
            }
        }
    }

    async fn answer(&self, io: &Io, reply: Job<Option<A>>, answer: Option<A>) {
        if answer.is_none() {
            reply.complete(None);
            io.platform.timer(from_now(REST)).await;
        }
        self.0.update(|letter| {
            let asked = letter.busy.take().filter(|_| answer.is_some());
            letter.took =
                asked.map(|asked| now().saturating_duration_since(asked)).unwrap_or_default();
        });
        if answer.is_some() {
            reply.complete(answer);
        }
    }
}

type Reports = Vec<Vec<u8>>;

pub(crate) struct WaitSources {
    io: Arc<Io>,
    /// By their index in the registry. Each task starts when it is first needed.
    resources: BTreeMap<u32, Arc<Mailbox<(), Vec<LockWait>>>>,
    log: Option<Arc<Mailbox<Vec<u8>, Reports>>>,
}

impl WaitSources {
    pub(crate) fn new(io: Arc<Io>) -> Self {
        Self { io, resources: BTreeMap::new(), log: None }
    }

    /// The answers of those resources that give one, each with its name.
    pub(crate) async fn ask(&mut self, indexes: &[u32]) -> Vec<(Arc<str>, Vec<LockWait>)> {
        for &index in indexes {
            self.resources.entry(index).or_insert_with(|| {
                let (io, mailbox) = (self.io.clone(), Arc::new(Mailbox(Watch::default())));
                let own = mailbox.clone();
                self.io.platform.spawn(Box::pin(async move {
                    unless(io.stopped(), serve_resource(&io, index, &own)).await;
                }));
                mailbox
            });
        }
        let (io, resources) = (&*self.io, &self.resources);
        let answers = join_all(indexes.iter().map(|index| resources[index].ask(io, ()))).await;
        let names = indexes.iter().map(|index| io.registry.get(*index).name.as_str());
        names.zip(answers).filter_map(|(name, waits)| Some((name.into(), waits?))).collect()
    }

    /// Shows `report` to the other instances, and returns theirs.
    pub(crate) async fn exchange(&mut self, report: Vec<u8>) -> Option<Reports> {
        let mailbox = self.log.get_or_insert_with(|| {
            let (io, mailbox) = (self.io.clone(), Arc::new(Mailbox(Watch::default())));
            let own = mailbox.clone();
            self.io.platform.spawn(Box::pin(async move {
                unless(io.stopped(), serve_log(&io, &own)).await;
            }));
            mailbox
        });
        mailbox.ask(&self.io, report).await
    }
}

async fn serve_resource(io: &Io, index: u32, mailbox: &Mailbox<(), Vec<LockWait>>) {
    let (resource, mut connection, mut warned) = (&io.registry.get(index).name, None, false);
    loop {
        let question = match connection {
            Some(_) => before(&io.platform, from_now(IDLE_LIMIT), mailbox.next()).await,
            None => Some(mailbox.next().await),
        };
        let Some(((), reply)) = question else {
            connection = None;
            continue;
        };
        let waits = list(io, index, &mut connection).await.inspect_err(|error| {
            // Recovery tells of a resource that is down.
            if error.code() != XaCode::RM_FAIL && !std::mem::replace(&mut warned, true) {
                tracing::warn!(resource, %error, "only the timeout ends a deadlock through this resource");
            }
        });
        mailbox.answer(io, reply, waits.ok()).await;
    }
}

async fn list<'a>(
    io: &'a Io,
    index: u32,
    kept: &mut Option<Connection<'a>>,
) -> XaResult<Vec<LockWait>> {
    let dispatcher = io.dispatcher(Caller::Recovery);
    let connection = match kept.take() {
        Some(connection) => connection,
        None => io.registry.get(index).connect(dispatcher).await?,
    };
    let waits = connection.lock_waits(dispatcher).await;
    match waits.as_ref().map_err(|error| error.code()) {
        Err(XaCode::RM_FAIL) => return waits,
        Err(XaCode::RETRY) => {
            *kept = Some(connection);
            return Ok(Vec::new());
        }
        _ => *kept = Some(connection),
    }
    waits
}

async fn serve_log(io: &Io, mailbox: &Mailbox<Vec<u8>, Reports>) {
    let mut warned = false;
    loop {
        let (report, reply) = mailbox.next().await;
        let others = io.log.exchange_waits(io.dispatcher(Caller::Recovery), report).await;
        if let Err(error) = &others
            && !std::mem::replace(&mut warned, true)
        {
            tracing::warn!(%error, "only the timeout ends a deadlock with another instance");
        }
        mailbox.answer(io, reply, others.ok()).await;
    }
}
