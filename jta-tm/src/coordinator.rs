//! What all parts of one manager share.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use jta_api::{Cause, Error, ErrorKind, Fault, Result};
use jta_log::{Log, LogId, MarkerSite, Serial, WriteError};
use jta_xa::Xid;

use crate::builder::Builder;
use crate::context::{Context, Frame};
use crate::directory::{Directory, Source};
use crate::journal::{Journal, log_failure};
use crate::live::{self, Live};
use crate::platform::{Mutex, Platform, SHARDS, now};
use crate::recovery::{self, Duty, Ledger};
use crate::resource::{Driver, Via};
use crate::subordinate::Imports;
use crate::transaction::Tx;
use crate::watch::{Watch, later};

pub(crate) struct Coordinator {
    pub(crate) settings: Builder,
    pub(crate) platform: Platform,
    pub(crate) context: Context,
    pub(crate) log_id: LogId,
    /// Keeps this manager's figures apart from those of another in the process.
    #[cfg(feature = "metrics")]
    pub(crate) label: metrics::Label,
    pub(crate) lease: Option<Duration>,
    pub(crate) journal: Journal,
    pub(crate) directory: Directory,
    pub(crate) live: Live,
    pub(crate) imports: Imports,
    pub(crate) ledger: Mutex<Ledger>,
    /// Held across each rewrite of a record, so that the log gets them in the ledger's order.
    pub(crate) pen: futures_util::lock::Mutex<()>,
    /// The task that reads the log.
    pub(crate) supervisor: Duty,
    pub(crate) recovered: AtomicU64,
    pub(crate) stop: Watch<bool>,
}

/// A transaction's hold on its coordinator. Each shard has its own, so that threads do not all
/// write to one reference count.
pub(crate) struct Anchor(CachePadded<Arc<Coordinator>>);

impl Deref for Anchor {
    type Target = Arc<Coordinator>;

    #[inline]
    fn deref(&self) -> &Arc<Coordinator> {
        &self.0
    }
}

/// Begins transactions. Only the manager's handles hold it, so it is no part of any cycle.
pub(crate) struct Anchors(Box<[Arc<Anchor>]>);

impl Anchors {
    pub(crate) fn new(coordinator: &Arc<Coordinator>) -> Self {
        Self((0..SHARDS).map(|_| Arc::new(Anchor(coordinator.clone().into()))).collect())
    }

    /// A zero timeout stands for the default.
    #[inline]
    pub(crate) fn begin(&self, timeout: Duration, superior: Option<Box<Xid>>) -> Result<Arc<Tx>> {
        let shard = live::own_shard();
        let anchor = &self.0[shard];
        anchor.check_process()?;
        let timeout = if timeout.is_zero() { anchor.settings.default_timeout } else { timeout };
        let deadline = later(now(), timeout);
        let (log, incarnation) = (anchor.log_id, anchor.journal.log.incarnation());
        anchor.live.admit(shard, deadline, |counter| {
            Tx::new(
                anchor.clone(),
                Serial { log, incarnation, counter },
                superior,
                deadline,
                timeout,
            )
        })
    }
}

impl Coordinator {
    /// Reads the log, and starts the background tasks.
    pub(crate) async fn start(settings: Builder, log: Arc<dyn Log>) -> Result<Arc<Self>> {
        let platform = Platform::start().map_err(|error| {
            Error::new(ErrorKind::System, "cannot start the manager's threads").with_source(error)
        })?;
        let coordinator = Arc::new(Self {
            platform,
            context: Context::new(),
            log_id: log.id(),
            #[cfg(feature = "metrics")]
            label: metrics::Label::new("log", Arc::<str>::from(log.id().to_string())),
            lease: log.lease(),
            journal: Journal::new(log),
            directory: Directory::default(),
            live: Live::new(settings.max_transactions),
            imports: Imports::default(),
            ledger: Mutex::default(),
            pen: futures_util::lock::Mutex::new(()),
            supervisor: Duty::default(),
            recovered: AtomicU64::new(0),
            stop: Watch::default(),
            settings,
        });
        coordinator.read_log().await.map_err(|error| log_failure("cannot read the log", error))?;
        coordinator.platform.spawn(Box::pin(live::enforce_deadlines(coordinator.clone())));
        coordinator.platform.spawn(Box::pin(recovery::supervise(coordinator.clone())));
        Ok(coordinator)
    }

    #[inline]
    pub(crate) fn via(&self, driver: Driver) -> Via<'_> {
        Via { coordinator: self, driver }
    }

    pub(crate) fn background(&self) -> Via<'_> {
        self.via(Driver::Background)
    }

    pub(crate) async fn stopped(&self) {
        self.stop.until(|stop| *stop).await;
    }

    /// A forked child has none of the manager's threads, and would share ids and a log with its
    /// parent. Call this before taking a lock: another thread may have held it at the fork.
    #[inline]
    pub(crate) fn check_process(&self) -> Result<()> {
        if self.platform.is_inherited() { Err(inherited()) } else { Ok(()) }
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.check_process()?;
        if self.stop.read(|stop| *stop) { Err(live::closed()) } else { Ok(()) }
    }

    /// The frame for a callback of `transaction`. Only a blocking caller's own frame is known.
    pub(crate) fn frame_for(&self, transaction: &Arc<Tx>, driver: Driver) -> Frame {
        let mut frame = match driver {
            Driver::Thread => self.context.with(|frame| frame.beneath(Some(transaction.clone()))),
            _ => Frame::default().beneath(Some(transaction.clone())),
        };
        frame.in_callback = true;
        frame
    }

    /// Registers `source` once it has passed its own check.
    pub(crate) async fn register(self: &Arc<Self>, name: &str, source: Source) -> Result<()> {
        self.check_process()?;
        self.directory.admits(name)?;
        source.clone().check(self.background()).await.map_err(|error| {
            Error::new(ErrorKind::System, "cannot register a resource")
                .with_cause(Cause::Resource)
                .with_fault(Fault::new(name, error))
        })?;
        self.register_unchecked(name, Some(source))
    }

    pub(crate) fn register_unchecked(
        self: &Arc<Self>,
        name: &str,
        source: Option<Source>,
    ) -> Result<()> {
        self.check_running()?;
        let index = self.directory.add(name, source)?;
        if self.directory.get(index).recoverable {
            self.platform.spawn(Box::pin(recovery::attend(self.clone(), index)));
        }
        Ok(())
    }

    /// Makes sure that the log knows `site`, before a marker is written there.
    pub(crate) async fn add_marker_site(
        &self,
        via: Via<'_>,
        site: MarkerSite,
    ) -> Result<(), WriteError> {
        if !self.ledger.lock().sites_of(site.incarnation).contains(&site) {
            let noted = site.clone();
            self.journal.write(via, move |log| log.add_marker_site(&noted)).await?;
            self.ledger.lock().add_site(site);
        }
        Ok(())
    }
}

#[cold]
fn inherited() -> Error {
    let message = "the manager belongs to the process that this one was forked from; open a \
                   manager after the fork, on a log of its own or on a shared log";
    Error::new(ErrorKind::IllegalState, message)
}
