//! What a scope declares of its transaction: read-only, an isolation level, or one snapshot.

use std::fmt;
use std::sync::Arc;

use jta_api::{Characteristics, Enlister, Error, ErrorKind, IsolationLevel, Result, Transaction};

use super::manager::Manager;
use crate::io::Caller;
use crate::platform::block_on;
use crate::transaction::Tx;

#[derive(Clone, Copy, Default)]
pub(super) struct Declared<'a> {
    pub(super) characteristics: Characteristics,
    /// The resources of its snapshot, if it asks for one.
    pub(super) resources: Option<&'a [&'a dyn Enlister]>,
}

/// Where the scope's attribute would run the work.
pub(super) enum Target<'a> {
    New,
    Joined(&'a Tx),
    Outside,
}

impl Declared<'_> {
    /// Refuses work that would run without what it has declared.
    #[cold]
    pub(super) fn check(&self, target: Target<'_>) -> Result<()> {
        let wanted = self.characteristics;
        let level = wanted.isolation_level();
        if self.resources.is_some() && level != Some(IsolationLevel::RepeatableRead) {
            let message = format!("a snapshot is REPEATABLE READ, and cannot have {wanted}");
            return Err(Error::new(ErrorKind::InvalidArgument, message));
        }
        let current = match target {
            Target::New => return Ok(()),
            Target::Joined(current) => current,
            Target::Outside => {
                let message = format!("the work is {wanted}, which takes a transaction");
                return Err(Error::new(ErrorKind::TransactionRequired, message));
            }
        };
        let found = current.characteristics();
        let lacking = |resource: &&dyn Enlister| !current.has_resource(resource.name());
        let why = match self.resources {
            Some(resources) if !current.has_snapshot() || resources.iter().any(lacking) => {
                "the work reads a snapshot that the caller's transaction does not have".to_owned()
            }
            _ if wanted.is_read_only() && !found.is_read_only()
                || level.is_some() && level != found.isolation_level() =>
            {
                format!("the work is {wanted}, and the caller's transaction is {found}")
            }
            _ => return Ok(()),
        };
        let message = format!("{why}; declare it where that begins, or use RequiresNew");
        Err(current.error(ErrorKind::InvalidTransaction, message))
    }

    /// Runs in the frame of the scope's work, just before that.
    #[inline]
    pub(super) fn open_snapshot(&self, manager: &Manager) -> Result<()> {
        match self.resources {
            None => Ok(()),
            Some(resources) => block_on(Box::pin(open(manager, resources, Caller::Thread))),
        }
    }

    #[cfg(feature = "tokio")]
    pub(super) async fn open_snapshot_async(&self, manager: &Manager) -> Result<()> {
        let Some(resources) = self.resources else { return Ok(()) };
        let opening: jta_api::BoxFuture<'_, _> = Box::pin(open(manager, resources, Caller::Task));
        opening.await
    }
}

async fn open(manager: &Manager, resources: &[&dyn Enlister], caller: Caller) -> Result<()> {
    let current: Option<Arc<Tx>> = manager.coordinator().context().transaction();
    let Some(transaction) = current.filter(|current| !current.has_snapshot()) else {
        return Ok(());
    };
    for resource in resources {
        let name = resource.name();
        let enlisted = match caller {
            Caller::Thread => resource.enlist(),
            _ => resource.enlist_async().await,
        };
        enlisted.map_err(|error| transaction.no_snapshot(name, error))?;
        if !transaction.has_resource(name) {
            let message = format!("cannot open the snapshot: {name:?} belongs to another manager");
            return Err(transaction.error(ErrorKind::InvalidArgument, message));
        }
    }
    let first = resources.first().map_or("", |first| first.name());
    transaction.open_snapshot(caller).await.map_err(|error| transaction.no_snapshot(first, error))
}

impl fmt::Debug for Declared<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.resources.map(|all| all.iter().map(|it| it.name()).collect::<Vec<_>>());
        f.debug_struct("Declared")
            .field("characteristics", &self.characteristics)
            .field("snapshot", &names)
            .finish()
    }
}
