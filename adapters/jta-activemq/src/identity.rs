//! The identity of a broker's store.
//!
//! A broker offers none: its name is `localhost` unless someone sets it, and its id is new at each
//! start. So the first client leaves a random one in a queue of its own, where it lives and dies
//! with the prepared branches. That message is also the only sign of whether the broker stores
//! what it is sent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use jta_xa::ResourceInfo;

use crate::channel::{Channel, lock, random_id};
use crate::consumer::{browse, unpack};
use crate::queue::send_request;
use crate::settings::{Settings, is_identity};
use crate::{Error, Message};

const QUEUE: &str = "jta.identity";

/// The same queue as a list of one. The broker creates a missing queue for a consumer that names
/// it alone, but not for one that lists it.
const QUEUE_IF_IT_EXISTS: &str = "jta.identity,";

pub(crate) const NOT_PERSISTENT: &str = "the broker makes persistent messages non-persistent, so \
    its restart loses what it has acknowledged; remove forcePersistencyModeBrokerPlugin from it";

/// What a connection has found out about the broker's store.
pub(crate) struct Store {
    /// `None` if an inspection finds that no client has left one yet.
    identity: Option<String>,
    /// False only if the broker is known not to store messages.
    pub(crate) persistent: bool,
}

impl Store {
    pub(crate) async fn identify(channel: &Arc<Channel>) -> Result<Self, Error> {
        let settings = &channel.settings;
        if settings.identity.is_some() {
            return Ok(Self { identity: settings.identity.clone(), persistent: true });
        }
        let store = read_or_create(channel).await.map_err(|error| match error {
            Error::Refused { class, message } => {
                let message = format!(
                    "{message}; let this user create, read and write the queue {QUEUE}, or name \
                     the broker's store with ?identity= in the URL"
                );
                Error::Refused { class, message }
            }
            other => other,
        })?;
        settings.last_store.compare(&store, settings);
        Ok(store)
    }

    pub(crate) fn info(&self) -> ResourceInfo {
        match &self.identity {
            Some(identity) => ResourceInfo::new(format!("activemq:{identity}")),
            // As on a replica, the absence of a branch here proves nothing.
            None => ResourceInfo::new("activemq:unassigned").with_replica(true),
        }
    }
}

/// What the earlier connections of one source found, so that each warning is given once.
#[derive(Default)]
pub(crate) struct LastStore {
    identity: Mutex<Option<String>>,
    not_persistent: AtomicBool,
}

impl Clone for LastStore {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl LastStore {
    fn compare(&self, store: &Store, Settings { host, port, .. }: &Settings) {
        if !self.not_persistent.swap(!store.persistent, Ordering::Relaxed) && !store.persistent {
            tracing::warn!(host, port, "{NOT_PERSISTENT}");
        }
        let before = std::mem::replace(&mut *lock(&self.identity), store.identity.clone());
        if before.is_some() && before != store.identity {
            tracing::warn!(
                host,
                port,
                "the broker has another store than before, and lacks the messages of the old one: \
                 it runs with persistent=\"false\", its store was wiped, {QUEUE} was purged, or the \
                 address now leads to another broker"
            );
        }
    }
}

async fn read_or_create(channel: &Arc<Channel>) -> Result<Store, Error> {
    let inspecting = channel.settings.inspecting;
    let queue = if inspecting { QUEUE_IF_IT_EXISTS } else { QUEUE };
    let oldest = async || browse(channel, queue, 1, || Ok(())).await.map(|mut all| all.pop());
    let mut found = oldest().await?;
    if found.is_none() {
        if inspecting {
            return Ok(Store { identity: None, persistent: true });
        }
        // Clients that race here each add one, and all take the oldest.
        let message = Message::text(random_id().map_err(|error| channel.settings.lost(error))?);
        channel.submit(send_request(channel, QUEUE, &message, None)?)?.reply().await?;
        found = oldest().await?;
    }
    let persistent = found.as_ref().is_some_and(|delivery| delivery.persistent);
    let found = found.map(|delivery| unpack(channel, delivery)).transpose()?;
    match found.as_ref().and_then(Message::as_text).filter(|text| is_identity(text)) {
        Some(identity) => Ok(Store { identity: Some(identity.to_owned()), persistent }),
        None => Err(Error::Invalid(format!(
            "the queue {QUEUE} does not start with the identity of the broker's store; keep other \
             programs off it, or name the store with ?identity= in the URL"
        ))),
    }
}
