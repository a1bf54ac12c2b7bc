//! The registered resources. Looking one up takes no lock and writes to no shared memory.

use std::sync::Arc;

use arc_swap::ArcSwap;
use jta_api::{Cause, Error, ErrorKind, Result};
use jta_xa::{RecoverySource, XaCode, XaError, XaResult};
use rustc_hash::FxHashMap;

use super::dispatcher::Dispatcher;
use super::resource::{Permit, Resource};
use super::watch::Watch;
use crate::limits::{Lane, MAX_NAME_SIZE, MAX_RESOURCES, MAX_STUCK_CALLS};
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
}

impl Registered {
    /// Opens a new connection for recovery.
    pub(crate) async fn connect<'a>(&self, dispatcher: Dispatcher<'a>) -> XaResult<Connection<'a>> {
        let unreachable = |why: &str| XaError::new(XaCode::RM_FAIL, why);
        let source = self.source.lock().clone();
        let mut resource = match source.ok_or_else(|| unreachable("it has no data source"))? {
            Source::Blocking(source) => {
                if self.connections.read(|open| *open >= MAX_STUCK_CALLS) {
                    return Err(unreachable("earlier calls have still not returned"));
                }
                let permit = Permit::take(&self.connections);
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
        let refuse = |message| Err(Error::new(ErrorKind::InvalidArgument, message));
        if name.is_empty() || name.len() > MAX_NAME_SIZE || name.contains(char::is_control) {
            return refuse(format!(
                "a resource's name takes 1 to {MAX_NAME_SIZE} bytes and no control character, \
                 unlike {name:?}"
            ));
        }
        if self.find(name).is_some() {
            return refuse(format!("a resource named {name:?} is registered already"));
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
