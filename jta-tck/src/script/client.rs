use jta_xa::{Characteristics, Gate, XaCode, XaResult, Xid};

use super::ScriptedSource;
use super::store::{Store, Writes, refuse};

/// Reads and writes the keys of a scripted resource, in the branch that its connection had when the
/// client was made, or else locally. It never waits, so it serves async code too.
#[derive(Debug)]
pub struct ScriptedClient {
    source: ScriptedSource,
    connection: u64,
    branch: Option<Xid>,
    gate: Gate,
}

impl ScriptedClient {
    pub(super) fn new(source: &ScriptedSource, connection: u64, gate: Gate) -> Self {
        let branch = source.lock().store.association(connection).cloned();
        Self { source: source.clone(), connection, branch, gate }
    }

    fn statement<T>(&self, run: impl FnOnce(&mut Store) -> XaResult<T>) -> XaResult<T> {
        self.gate.check()?;
        let mut state = self.source.lock();
        state.check_reachable()?;
        if state.store.session(self.connection)?.interrupted {
            return refuse(XaCode::RB_TIMEOUT, "the connection was interrupted");
        }
        if state.store.association(self.connection) != self.branch.as_ref() {
            return refuse(XaCode::PROTO, "the connection no longer works for this client");
        }
        run(&mut state.store)
    }

    fn uncommitted<'a>(&self, store: &'a mut Store) -> XaResult<Option<&'a mut Writes>> {
        match &self.branch {
            Some(xid) => store.writes(xid).map(Some),
            None => Ok(store.session(self.connection)?.local.as_mut()),
        }
    }

    /// The branch that the client belongs to.
    pub fn branch(&self) -> Option<&Xid> {
        self.branch.as_ref()
    }

    /// What its branch was started with.
    pub fn characteristics(&self) -> Characteristics {
        self.source.lock().store.declared(self.branch.as_ref())
    }

    /// Sets `key`. Outside a branch and a local transaction, that commits at once.
    ///
    /// # Errors
    /// `XA_RBTRANSIENT` if another branch has written the key, after which this one can only roll
    /// back; `XAER_RMERR` if it is read-only; otherwise as for [`read`](Self::read).
    pub fn write(&self, key: &str, value: &str) -> XaResult<()> {
        self.statement(|store| {
            if store.declared(self.branch.as_ref()).is_read_only() {
                return refuse(XaCode::RM_ERR, "the branch is read-only");
            }
            store.check_lock(self.branch.as_ref(), key)?;
            match self.uncommitted(store)? {
                Some(writes) => writes.insert(key.to_owned(), value.to_owned()),
                None => store.data.insert(key.to_owned(), value.to_owned()),
            };
            Ok(())
        })
    }

    /// The value of `key`, as this client's transaction sees it.
    ///
    /// # Errors
    /// The gate's error; `XAER_PROTO` if the connection has moved on to other work; `XA_RB*` if the
    /// branch can only roll back; `XAER_RMFAIL` if the resource is out of reach.
    pub fn read(&self, key: &str) -> XaResult<Option<String>> {
        self.statement(|store| {
            let own = self.uncommitted(store)?.and_then(|writes| writes.get(key).cloned());
            Ok(own.or_else(|| store.visible(self.branch.as_ref()).get(key).cloned()))
        })
    }

    /// Begins a local transaction.
    ///
    /// # Errors
    /// `XAER_PROTO` inside a branch or a local transaction; otherwise as for [`read`](Self::read).
    pub fn begin(&self) -> XaResult<()> {
        self.statement(|store| {
            if self.uncommitted(store)?.is_some() {
                return refuse(XaCode::PROTO, "a transaction is open already");
            }
            store.session(self.connection)?.local = Some(Writes::new());
            Ok(())
        })
    }

    /// Commits the local transaction.
    ///
    /// # Errors
    /// `XAER_PROTO` if there is none; otherwise as for [`read`](Self::read).
    pub fn commit(&self) -> XaResult<()> {
        self.statement(|store| {
            let Some(writes) = store.session(self.connection)?.local.take() else {
                return refuse(XaCode::PROTO, "no local transaction is open");
            };
            store.data.extend(writes);
            Ok(())
        })
    }
}
