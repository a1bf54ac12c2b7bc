//! A connection that has logged in. The blocking and the async API are both thin covers over it:
//! its XA calls are in [`crate::resource`], and the application's in [`crate::queue`].

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use jta_xa::{CommitOrder, Flags, ResourceInfo, XaCode, XaError, XaResult};

use crate::Error;
use crate::branch::Branches;
use crate::channel::{Channel, lock};
use crate::identity::{NOT_PERSISTENT, Store};
use crate::settings::Settings;
use crate::wire::Command;

const CLOSED: &str = "the connection was closed";

pub(crate) struct Session {
    pub(crate) channel: Arc<Channel>,
    pub(crate) info: ResourceInfo,
    persistent: bool,
    /// Taken before the channel's lock, never after it, and never held across a wait.
    pub(crate) branches: Mutex<Branches>,
    pub(crate) scanning: AtomicBool,
}

/// Closes the connection when it is dropped, though clients may still hold the session.
pub(crate) struct Handle {
    pub(crate) session: Arc<Session>,
    _socket: Socket,
}

struct Socket(Arc<Channel>);

impl Drop for Socket {
    fn drop(&mut self) {
        self.0.fail(CLOSED);
    }
}

impl Handle {
    pub(crate) async fn connect(settings: &Arc<Settings>) -> XaResult<Self> {
        Self::log_in(settings).await.map_err(Error::into_xa)
    }

    async fn log_in(settings: &Arc<Settings>) -> Result<Self, Error> {
        let deadline = Instant::now() + settings.timeout;
        let socket = Socket(Channel::open(settings).map_err(|error| settings.lost(error))?);
        let channel = &socket.0;
        // The password goes only to something that has greeted like a broker.
        channel.wait_for(|state| state.wire_format).await?;
        let password = match &settings.password_provider {
            Some(provider) => Some(provider.get(channel, deadline).await?),
            None => settings.password.clone(),
        };
        let (user, password) = (settings.user.as_deref(), password.as_deref());
        channel.call(Command::Login { user, password })?.reply().await?;
        channel.oneway(Command::OpenSession);
        channel.call(Command::OpenProducer)?.reply().await?;
        let store = Store::identify(channel).await?;
        let session = Session {
            channel: Arc::clone(channel),
            info: store.info().with_commit_order(CommitOrder::LATE),
            persistent: store.persistent,
            branches: Mutex::default(),
            scanning: AtomicBool::new(false),
        };
        Ok(Self { session: Arc::new(session), _socket: socket })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Closing rolls these back, so their XIDs are free again. It comes first, so that they are
        // remembered as abandoned.
        self.session.channel.close(CLOSED);
        let open = std::mem::take(&mut lock(&self.session.branches).open);
        drop(open);
    }
}

impl Session {
    pub(crate) fn is_reusable(&self) -> bool {
        let branches = lock(&self.branches);
        branches.open.is_empty() && branches.completing.is_empty() && self.channel.is_quiet()
    }

    pub(crate) async fn ping(&self) -> XaResult<()> {
        // The broker answers, and does nothing, when asked for a session that it has.
        let call = self.channel.call(Command::OpenSession).map_err(Error::into_xa)?;
        call.reply().await.map(drop).map_err(Error::into_xa)
    }

    /// Scans, as recovery would. An inspection also fails on a broker that is known to store
    /// nothing; any other connection has warned of that.
    pub(crate) async fn check(&self) -> XaResult<()> {
        if self.channel.settings.inspecting && !self.persistent {
            return Err(XaError::new(XaCode::RM_ERR, NOT_PERSISTENT));
        }
        self.recover(Flags::FULL_SCAN).await.map(drop)
    }

    /// Opens or closes a recovery scan, and says whether one was open.
    pub(crate) fn set_scanning(&self, scanning: bool) -> bool {
        self.scanning.swap(scanning, Ordering::Relaxed)
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("settings", &self.channel.settings)
            .field("identity", &self.info.identity())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.session.fmt(f)
    }
}
