//! The callee's side, for one caller: which requests may work, and how each call is answered.
//!
//! # Invariants
//!
//! - Only the import whose id a `prepare` names is ever prepared. No two imports share an id, so a
//!   copy of a request that another instance or a later process took never commits.
//! - It is prepared only if each numbered request ran in it once, to its end, and went well.
//! - The manager alone knows which branches are prepared. The table here may forget them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jta_tm::{
    Error, Manager, Status, SubordinateClient, SubordinateConnection, SubordinateSource,
    Transaction, TransactionManager,
};
use jta_xa::{
    Flags, Gate, Vote, XaCode, XaConnection, XaDataSource, XaError, XaResource, XaResult, Xid,
};

use super::ended::{Ended, Ending};
use super::message::{Answer, MAX_REQUESTS, Message, Reply, Request};
use crate::platform::Mutex;

/// Serves one caller. Clones share their imports.
#[derive(Clone)]
pub(crate) struct Callee(Arc<Shared>);

struct Shared {
    manager: Manager,
    source: SubordinateSource,
    identity: String,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    entries: BTreeMap<Xid, Entry>,
    ended: Ended,
}

/// One of the manager's transactions. Its connection stays associated until the vote, so `end` can
/// tell why the transaction failed, and dropping it rolls back what is not prepared.
struct Import {
    xid: Xid,
    start: u64,
    id: String,
    transaction: Arc<dyn Transaction>,
    connection: SubordinateConnection,
    client: SubordinateClient,
}

struct Entry {
    import: Arc<Import>,
    stage: Stage,
    /// The numbers of the requests that it has taken.
    seen: BTreeSet<u32>,
    running: u32,
    failure: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Working,
    Voting,
    Prepared,
}

/// A request that is running. Unless it is told how the work went, dropping it fails the import.
pub(crate) struct Work {
    callee: Callee,
    import: Arc<Import>,
    over: bool,
}

impl Callee {
    pub(crate) fn new(manager: &Manager, caller: &str) -> jta_tm::Result<Self> {
        Ok(Self(Arc::new(Shared {
            manager: manager.clone(),
            source: manager.subordinate_for(caller)?,
            // Under another name the caller would see no branch, and take its own as finished.
            identity: format!("jta:{}:{caller}", manager.log_id()),
            table: Mutex::default(),
        })))
    }

    pub(crate) fn says(&self, reply: Reply) -> Answer {
        Answer { identity: self.0.identity.clone(), reply }
    }

    /// Lets a request work, unless it must be refused. Does no I/O.
    pub(crate) fn admit(&self, request: &Request, max_imports: usize) -> Result<Work, Answer> {
        match self.enter(request, max_imports) {
            Ok(import) => Ok(Work { callee: self.clone(), import, over: false }),
            Err(refusal) => Err(self.says(refusal)),
        }
    }

    fn enter(&self, request: &Request, max_imports: usize) -> Result<Arc<Import>, Reply> {
        let Request { xid, start, number, .. } = request;
        if !(1..=MAX_REQUESTS).contains(number) {
            let reason = format!("the requests of a branch are numbered from 1 to {MAX_REQUESTS}");
            return Err(Reply::error(XaCode::INVAL, reason));
        }
        let mut table = self.0.table.lock();
        if table.ended.get(xid, *start).is_some() {
            return Err(Reply::error(XaCode::NOTA, "the request came after its branch had ended"));
        }
        table
            .retire_if(xid, Ending::Other, |entry| entry.import.start != *start && entry.is_over());
        let held = table.entries.get(xid).map(|entry| &entry.import.id);
        if request.import.is_some() && request.import.as_ref() != held {
            return Err(Reply::Elsewhere);
        }
        if held.is_none() {
            table.make_room(max_imports)?;
            table.entries.insert(xid.clone(), self.open(request)?);
        }
        let Some(entry) = table.entries.get_mut(xid).filter(|entry| entry.import.start == *start)
        else {
            return Err(Reply::error(XaCode::DUP_ID, "another branch has this XID"));
        };
        if entry.stage != Stage::Working {
            return Err(Reply::error(XaCode::PROTO, "the request came after its branch's prepare"));
        }
        if let Some(failure) = &entry.failure {
            return Err(Reply::error(XaCode::RB_ROLLBACK, failure));
        }
        if !entry.seen.insert(*number) {
            return Err(Reply::error(XaCode::DUP_ID, format!("request {number} came twice")));
        }
        entry.running += 1;
        Ok(entry.import.clone())
    }

    fn open(&self, request: &Request) -> XaResult<Entry> {
        let connection = self.0.source.connect()?;
        let own_limit = connection.transaction_timeout()?;
        // To the manager, zero would mean its default.
        let asked = request.timeout.filter(|timeout| !timeout.is_zero());
        connection.set_transaction_timeout(asked.map_or(own_limit, |t| t.min(own_limit)))?;
        connection.start_with(&request.xid, request.characteristics)?;
        let client = connection.client(Gate::open());
        let transaction = client
            .run(|| self.0.manager.transaction().ok_or_else(Error::no_transaction))
            .map_err(|error| XaError::new(XaCode::RB_ROLLBACK, error))?;
        let (xid, start, id) = (request.xid.clone(), request.start, transaction.id().to_string());
        Ok(Entry {
            import: Arc::new(Import { xid, start, id, transaction, connection, client }),
            stage: Stage::Working,
            seen: BTreeSet::new(),
            running: 0,
            failure: None,
        })
    }

    /// Carries out a call. It blocks while the manager calls its resources and its log.
    pub(crate) fn answer(&self, message: &Message) -> Answer {
        let reply = match message {
            Message::Identify => self.0.source.connect().map(|_| Reply::Done),
            Message::Prepare { xid, start, import, requests } => {
                self.prepare(xid, *start, import, *requests)
            }
            Message::Commit { xid, start } => self.commit(xid, *start),
            Message::Rollback { xid, start } => self.rollback(xid, *start),
            Message::Forget { xid } => self.terminate(|c| c.forget(xid)).map(|()| Reply::Done),
            Message::Recover => {
                self.terminate(|c| c.recover(Flags::FULL_SCAN)).map(Reply::Branches)
            }
        };
        self.says(reply.unwrap_or_else(Reply::from))
    }

    fn terminate<T>(&self, call: impl FnOnce(SubordinateConnection) -> XaResult<T>) -> XaResult<T> {
        call(self.0.source.connect()?)
    }

    fn prepare(&self, xid: &Xid, start: u64, id: &str, requests: u32) -> XaResult<Reply> {
        let mut table = self.0.table.lock();
        let named = |entry: &&mut Entry| entry.import.start == start && entry.import.id == id;
        let Some(entry) = table.entries.get_mut(xid).filter(named) else {
            return Ok(match table.ended.get(xid, start) {
                Some(Ending::ReadOnly) => Reply::ReadOnly,
                Some(_) => Reply::error(XaCode::NOTA, "the branch has ended"),
                None => Reply::Elsewhere,
            });
        };
        match entry.stage {
            Stage::Working => entry.stage = Stage::Voting,
            Stage::Voting => return Ok(Reply::error(XaCode::RETRY, "the branch is voting")),
            Stage::Prepared if entry.import.transaction.status() == Status::Prepared => {
                return Ok(Reply::Done);
            }
            Stage::Prepared => return Ok(Reply::error(XaCode::PROTO, "the branch is decided")),
        }
        let (import, objection) = (entry.import.clone(), entry.objection(requests));
        let running = entry.running > 0;
        drop(table);

        let vote = match objection {
            Some(reason) => {
                let code = import.undo(running).err().map(|error| error.code());
                Err(XaError::new(code.unwrap_or(XaCode::RB_ROLLBACK), reason))
            }
            None => match import.connection.end(xid, Flags::SUCCESS) {
                Ok(()) => import.connection.prepare(xid),
                Err(doomed) => Err(import.undo(false).err().unwrap_or(doomed)),
            },
        };
        let mut table = self.0.table.lock();
        let same = |entry: &Entry| Arc::ptr_eq(&entry.import, &import);
        match vote {
            Ok(Vote::Commit) => {
                if let Some(entry) = table.entries.get_mut(xid).filter(|entry| same(entry)) {
                    entry.stage = Stage::Prepared;
                }
            }
            Ok(Vote::ReadOnly) => drop(table.retire_if(xid, Ending::ReadOnly, same)),
            Err(_) => drop(table.retire_if(xid, Ending::Other, same)),
        }
        vote.map(|vote| if vote == Vote::Commit { Reply::Done } else { Reply::ReadOnly })
    }

    fn commit(&self, xid: &Xid, start: Option<u64>) -> XaResult<Reply> {
        let mut table = self.0.table.lock();
        let earlier = start.and_then(|start| table.ended.get(xid, start));
        if earlier == Some(Ending::Committed) {
            return Ok(Reply::Done);
        }
        // An import that has not voted is a stray copy. An interrupt stops that copy alone,
        // where a rollback by its XID could reach the one that another instance has prepared.
        let stray = table.retire_if(xid, Ending::Other, |entry| entry.stage == Stage::Working);
        start.into_iter().for_each(|start| table.ended.insert(xid, start, Ending::Committing));
        drop(table);
        if let Some(Entry { import, .. }) = stray {
            let _ = import.connection.interrupt(xid);
        }
        match self.terminate(|connection| connection.commit(xid, false)) {
            Ok(()) => self.note_decided(xid, start, Ending::Committed),
            Err(error) if error.code() != XaCode::NOTA => return Err(error),
            // A copy of this call has overtaken it.
            Err(_) if self.has_committed(xid, start) => {}
            // The caller would take "unknown" for a branch that somebody else has ended.
            Err(_) if earlier == Some(Ending::Committing) => {
                return Ok(Reply::error(XaCode::RM_FAIL, "an earlier commit may have finished it"));
            }
            Err(unknown) => {
                self.note_decided(xid, start, Ending::Other);
                return Err(unknown);
            }
        }
        Ok(Reply::Done)
    }

    fn has_committed(&self, xid: &Xid, start: Option<u64>) -> bool {
        start.and_then(|start| self.0.table.lock().ended.get(xid, start)) == Some(Ending::Committed)
    }

    fn rollback(&self, xid: &Xid, start: Option<u64>) -> XaResult<Reply> {
        if let Some(undone) = self.undo_unprepared(xid, start) {
            return undone.map(|()| Reply::Done);
        }
        match (self.terminate(|connection| connection.rollback(xid)), start) {
            (Ok(()), _) => self.note_decided(xid, start, Ending::Other),
            (Err(error), Some(start)) if error.code() == XaCode::NOTA => {
                let ended = &mut self.0.table.lock().ended;
                match ended.get(xid, start) {
                    None => ended.insert(xid, start, Ending::NeverHeld),
                    Some(Ending::NeverHeld) => {}
                    Some(_) => return Err(error),
                }
                return Ok(Reply::Elsewhere);
            }
            (Err(error), _) => return Err(error),
        }
        Ok(Reply::Done)
    }

    /// Rolls back the import of `xid` if it has not begun to vote, and has this `start` or any.
    fn undo_unprepared(&self, xid: &Xid, start: Option<u64>) -> Option<XaResult<()>> {
        let entry = self.0.table.lock().retire_if(xid, Ending::Other, |entry| {
            entry.stage == Stage::Working && start.is_none_or(|start| start == entry.import.start)
        })?;
        Some(entry.import.undo(entry.running > 0))
    }

    fn note_decided(&self, xid: &Xid, start: Option<u64>, ending: Ending) {
        let mut table = self.0.table.lock();
        let held = table.retire_if(xid, ending, |entry| entry.stage != Stage::Working);
        if let (None, Some(start)) = (held, start) {
            table.ended.insert(xid, start, ending);
        }
    }
}

impl Table {
    fn retire_if(
        &mut self,
        xid: &Xid,
        ending: Ending,
        condition: impl FnOnce(&Entry) -> bool,
    ) -> Option<Entry> {
        self.entries.get(xid).filter(|entry| condition(entry))?;
        let entry = self.entries.remove(xid)?;
        self.ended.insert(xid, entry.import.start, ending);
        Some(entry)
    }

    /// An import that timed out, or that another instance finished, stays until its room is needed.
    fn make_room(&mut self, max_imports: usize) -> Result<(), Reply> {
        if self.entries.len() >= max_imports {
            for (xid, entry) in self.entries.extract_if(.., |_, entry| entry.is_over()) {
                self.ended.insert(&xid, entry.import.start, Ending::Other);
            }
        }
        if self.entries.len() < max_imports {
            return Ok(());
        }
        let reason = format!("this caller has {max_imports} open transactions, which is the limit");
        Err(Reply::error(XaCode::RM_ERR, reason))
    }
}

impl Entry {
    fn is_over(&self) -> bool {
        let status = self.import.transaction.status();
        self.stage != Stage::Voting
            && matches!(status, Status::Committed | Status::RolledBack | Status::Unknown)
    }

    /// Why it cannot vote yes to a caller that has sent `requests`.
    fn objection(&self, requests: u32) -> Option<String> {
        let (seen, last) = (self.seen.len(), self.seen.last().copied().unwrap_or_default());
        if self.failure.is_some() {
            self.failure.clone()
        } else if self.running > 0 {
            Some("a request is still running, or its response has not been read to its end".into())
        } else if seen != requests as usize || last != requests {
            Some(format!(
                "the caller sent {requests} requests, and {seen} up to number {last} came"
            ))
        } else {
            None
        }
    }
}

impl Import {
    /// Rolls back an import that has not voted, and any that another instance has prepared under
    /// its XID. A rollback code is an error only if it tells of a timeout, or of other work that won.
    fn undo(&self, running: bool) -> XaResult<()> {
        if running {
            let _ = self.connection.interrupt(&self.xid);
        }
        let ended = self.connection.end(&self.xid, Flags::FAIL).err().filter(|_| !running);
        let telling = |code: XaCode| code.is_transient() || code == XaCode::RB_TIMEOUT;
        match self.connection.rollback(&self.xid).map_err(|error| (error.code(), error)) {
            Err((code, error)) if code.is_transient() => Err(error),
            Err((code, error)) if !code.is_rollback() && code != XaCode::NOTA => Err(error),
            _ => ended.filter(|error| telling(error.code())).map_or(Ok(()), Err),
        }
    }
}

impl Work {
    /// The answer that goes with the application's response.
    pub(crate) fn answer(&self) -> Answer {
        self.callee.says(Reply::Imported(self.import.id.clone()))
    }

    /// Runs `work` with the import as the thread's transaction. It does not run if the import can
    /// only roll back.
    pub(crate) fn run<T, E: From<Error>>(
        &self,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        self.import.client.run(work)
    }

    pub(crate) fn succeed(mut self) {
        self.finish(None);
    }

    /// The import can only roll back from now on.
    pub(crate) fn fail(mut self, reason: String) {
        self.finish(Some(reason));
        let _ = self.import.transaction.set_rollback_only();
    }

    fn finish(&mut self, failure: Option<String>) {
        self.over = true;
        let mut table = self.callee.0.table.lock();
        let entry = table.entries.get_mut(&self.import.xid);
        if let Some(entry) = entry.filter(|entry| Arc::ptr_eq(&entry.import, &self.import)) {
            entry.running -= 1;
            entry.failure = entry.failure.take().or(failure);
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        if !self.over {
            self.finish(Some("a request was cancelled, or its handler panicked".into()));
            // Its last statement may still be running.
            let _ = self.import.connection.interrupt(&self.import.xid);
        }
    }
}
