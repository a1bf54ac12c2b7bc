//! The registered resources. Looking one up takes no lock and writes to no shared memory.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use jta_api::{Cause, Error, ErrorKind, Result};
use jta_xa::{RecoverySource, XaCode, XaError, XaResult};
use rustc_hash::FxHashMap;

use super::dispatcher::Dispatcher;
use super::resource::{Permit, Resource};
use super::spare::Spares;
use super::watch::Watch;
use crate::limits::{Lane, MAX_NAME_SIZE, MAX_RESOURCES, MAX_SPARE_CONNECTIONS, MAX_STUCK_CALLS};
use crate::platform::Mutex;
#[cfg(feature = "tokio")]
use crate::platform::SourceRuntime;

/// Among this many names, a search beats the map.
const FEW: u32 = 4;

/// Where new connections come from.
#[derive(Clone)]
pub(crate) enum Source {
    Blocking(Arc<dyn RecoverySource>),
    #[cfg(feature = "tokio")]
    Async(Arc<dyn jta_xa::AsyncRecoverySource>, Arc<SourceRuntime>),
}

impl Source {
    /// An async source, whose connections use the caller's runtime.
    #[cfg(feature = "tokio")]
    pub(crate) fn from_async(source: Arc<dyn jta_xa::AsyncRecoverySource>) -> Self {
        Self::Async(source, Arc::new(SourceRuntime::current()))
    }

    pub(crate) async fn check(self, dispatcher: Dispatcher<'_>) -> XaResult<()> {
        match self {
            Self::Blocking(source) => {
                dispatcher.spawn_blocking(Lane::Sources, move || source.check_resource()).await
            }
            #[cfg(feature = "tokio")]
            Self::Async(source, runtime) => {
                let check = Box::pin(async move { source.check_resource().await });
                dispatcher.poll(&runtime.get().map_err(no_runtime)?, check).await
            }
        }
    }
}

#[cfg(feature = "tokio")]
fn no_runtime(error: std::io::Error) -> XaError {
    let message = format!("its async runtime has shut down, and no other can be started: {error}");
    XaError::new(XaCode::RM_FAIL, message)
}

pub(crate) struct Registered {
    index: u32,
    pub(crate) name: String,
    pub(crate) recoverable: bool,
    /// Given up at shutdown, so that an embedded store can be opened again at once.
    source: Mutex<Option<Source>>,
    /// Blocking connections of recovery that are opening or open. A call that outlives its deadline
    /// keeps its connection, so this also counts the threads that are stuck.
    pub(crate) connections: Arc<Watch<usize>>,
    pub(crate) spares: Spares,
}

impl Registered {
    /// Opens a new connection for recovery.
    pub(crate) async fn connect<'a>(&self, dispatcher: Dispatcher<'a>) -> XaResult<Connection<'a>> {
        self.open(dispatcher, &self.connections, MAX_STUCK_CALLS).await
    }

    /// Makes `call` on a spare connection to the data that has `identity`. If one that was kept
    /// fails, its server may have restarted or moved, so the call is made again on a new one.
    pub(crate) async fn on_spare<T, F: Future<Output = XaResult<T>>>(
        &self,
        dispatcher: Dispatcher<'_>,
        identity: &str,
        call: impl Fn(Resource) -> F,
    ) -> XaResult<T> {
        let _turn = self.spares.turn(dispatcher).await?;
        let mut kept = self.spares.take();
        loop {
            let is_new = kept.is_none();
            let most = MAX_SPARE_CONNECTIONS + MAX_STUCK_CALLS;
            let mut connection = match kept.take() {
                Some(resource) => Connection { resource: Some(resource), dispatcher },
                None => self.open(dispatcher, &self.spares.open, most).await?,
            };
            let answer = match connection.speaks_for(identity) {
                true => call(Resource::clone(&connection)).await,
                false => Err(XaError::new(XaCode::RM_FAIL, connection.mismatch(identity))),
            };
            if answer.as_ref().err().is_none_or(|error| error.code() != XaCode::RM_FAIL) {
                let used = connection.resource.take();
                used.into_iter().for_each(|used| self.spares.give_back(used, dispatcher));
                return answer;
            }
            if is_new {
                return answer;
            }
            self.spares.release(Duration::ZERO, dispatcher);
        }
    }

    /// A blocking connection counts in `count`, which it takes no higher than `most`.
    async fn open<'a>(
        &self,
        dispatcher: Dispatcher<'a>,
        count: &Arc<Watch<usize>>,
        most: usize,
    ) -> XaResult<Connection<'a>> {
        let unreachable = |why: &str| XaError::new(XaCode::RM_FAIL, why);
        let source = self.source.lock().clone();
        let mut resource = match source.ok_or_else(|| unreachable("it has no data source"))? {
            Source::Blocking(source) => {
                if count.read(|open| *open >= most) {
                    return Err(unreachable("earlier calls have still not returned"));
                }
                let permit = Permit::take(count);
                let open = move || {
                    let resource = source.open_resource();
                    drop(source);
                    Resource::blocking(resource?).map(|resource| resource.holding(Arc::new(permit)))
                };
                dispatcher.spawn_blocking(Lane::Recovery(self.index), open).await?
            }
            #[cfg(feature = "tokio")]
            Source::Async(source, runtime) => {
                let runtime = runtime.get().map_err(no_runtime)?;
                let open = Box::pin(async move { source.open_resource().await });
                Resource::from_async(dispatcher.poll(&runtime, open).await?, runtime)?
            }
        };
        resource.index = self.index;
        Ok(Connection { resource: Some(resource), dispatcher })
    }
}

/// A connection of recovery, which is closed where that may block.
pub(crate) struct Connection<'a> {
    resource: Option<Resource>,
    dispatcher: Dispatcher<'a>,
}

impl std::ops::Deref for Connection<'_> {
    type Target = Resource;

    fn deref(&self) -> &Resource {
        self.resource.as_ref().expect("it is taken only on drop")
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        if let Some(resource) = self.resource.take() {
            resource.release(self.dispatcher);
        }
    }
}

/// Checks the name of a resource or of a superior, as `what` says.
pub(crate) fn check_name(what: &str, name: &str) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME_SIZE || name.contains(char::is_control) {
        let message = format!(
            "a {what}'s name takes 1 to {MAX_NAME_SIZE} bytes and no control character, unlike \
             {name:?}"
        );
        return Err(Error::new(ErrorKind::InvalidArgument, message));
    }
    Ok(())
}

#[derive(Default)]
pub(crate) struct Registry {
    entries: boxcar::Vec<Registered>,
    by_name: ArcSwap<FxHashMap<Arc<str>, u32>>,
    adding: Mutex<()>,
}

impl Registry {
    #[inline]
    pub(crate) fn find(&self, name: &str) -> Option<(u32, &Registered)> {
        let mut first =
            (0..FEW).map_while(|index| Some((index, self.entries.get(index as usize)?)));
        first.find(|(_, entry)| entry.name == name).or_else(|| self.find_later(name))
    }

    #[inline(never)]
    fn find_later(&self, name: &str) -> Option<(u32, &Registered)> {
        self.by_name.load().get(name).map(|index| (*index, self.get(*index)))
    }

    #[inline]
    pub(crate) fn get(&self, index: u32) -> &Registered {
        &self.entries[index as usize]
    }

    /// The resources that recovery can reach, each with its index.
    pub(crate) fn recoverable(&self) -> impl Iterator<Item = (u32, &Registered)> {
        let all = self.entries.iter().map(|(index, entry)| (index as u32, entry));
        all.filter(|(_, entry)| entry.recoverable)
    }

    pub(crate) fn admits(&self, name: &str) -> Result<()> {
        check_name("resource", name)?;
        if self.find(name).is_some() {
            let message = format!("a resource named {name:?} is registered already");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        if self.entries.count() >= MAX_RESOURCES {
            let message =
                format!("cannot register {name:?}: the limit is {MAX_RESOURCES} resources");
            return Err(Error::new(ErrorKind::System, message).with_cause(Cause::Limit));
        }
        Ok(())
    }

    /// Returns the new index. `admitted` runs first, for a caller that keeps a list in step.
    pub(crate) fn add(
        &self,
        name: &str,
        source: Option<Source>,
        admitted: impl FnOnce(),
    ) -> Result<u32> {
        let _adding = self.adding.lock();
        self.admits(name)?;
        admitted();
        let index = self.entries.push(Registered {
            index: self.entries.count() as u32,
            name: name.to_owned(),
            recoverable: source.is_some(),
            source: Mutex::new(source),
            connections: Arc::default(),
            spares: Spares::default(),
        }) as u32;
        let mut by_name = FxHashMap::clone(&self.by_name.load());
        by_name.insert(name.into(), index);
        self.by_name.store(Arc::new(by_name));
        Ok(index)
    }

    pub(crate) fn take_sources(&self) -> Vec<Source> {
        self.recoverable().filter_map(|(_, entry)| entry.source.lock().take()).collect()
    }
}
