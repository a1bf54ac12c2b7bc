use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use jta_rm::{Outcome, Session, StopSignal, Storage, StorageError, StoredBranch};
use jta_xa::{Characteristics, LockOwner, LockWait, ResourceInfo, Vote, Xid};
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, WriteTransaction};

use crate::RedbClient;
use crate::file::{BRANCHES, DATA, Opened};
use crate::lock::{Locks, Mode, Owner, with_prefix};
use crate::record::{Access, ReadWriteSet, Record, State};

/// What each key or prefix counts towards a transaction's size, beyond its bytes.
const ENTRY_SIZE: usize = 64;

type Data = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// The [`Storage`] behind a [`RedbSource`](crate::RedbSource). It is public only as a type
/// parameter.
pub struct RedbStorage {
    database: Database,
    identity: u128,
    /// What was read at opening, until it is restored.
    records: Mutex<Vec<(Xid, Record)>>,
    locks: Locks,
    owners: AtomicU64,
}

/// One transaction's changes and locks.
#[derive(Default)]
pub struct Work {
    owner: Owner,
    stop: StopSignal,
    read_only: bool,
    /// What it reads, if not the latest. It then takes no lock.
    snapshot: Option<ReadTransaction>,
    /// Names exactly the locks that the transaction holds.
    accesses: ReadWriteSet,
    /// Oldest first.
    savepoints: Vec<Savepoint>,
    size: usize,
    prepared_at_millis: u64,
}

struct Savepoint {
    number: u32,
    /// What to put back for each key that has changed since. It counts towards the work's size.
    replaced: BTreeMap<Vec<u8>, Access>,
}

impl Work {
    fn changes(&self) -> impl Iterator<Item = (&Vec<u8>, Option<&Vec<u8>>)> {
        self.accesses.keys.iter().filter_map(|(key, access)| Some((key, access.change()?)))
    }

    fn locks(&self) -> impl Iterator<Item = (Mode, &[u8])> {
        let keys = self.accesses.keys.iter().map(|(key, access)| (access.mode(), key.as_slice()));
        keys.chain(self.accesses.prefixes.iter().map(|prefix| (Mode::Prefix, prefix.as_slice())))
    }

    /// The size that the transaction would have with one entry exchanged.
    fn resized(&self, removed: usize, added: usize) -> Result<usize, StorageError> {
        let (size, limit) = (self.size - removed + added, RedbClient::MAX_TRANSACTION_SIZE);
        if size > limit {
            let message = format!("a transaction takes at most {limit} bytes, not {size}");
            return Err(StorageError::no_effect(message));
        }
        Ok(size)
    }

    /// What the latest savepoint must keep before `key` changes. The key stays locked either way.
    fn to_keep(&self, key: &[u8]) -> Option<Access> {
        let first_change = !self.savepoints.last()?.replaced.contains_key(key);
        let old = self.accesses.keys.get(key).filter(|old| old.change().is_some());
        first_change.then(|| old.cloned().unwrap_or(Access::ReadForUpdate))
    }

    fn end_savepoint(&mut self, number: u32) -> Result<Savepoint, StorageError> {
        let latest = self.savepoints.pop_if(|latest| latest.number == number);
        latest
            .ok_or_else(|| StorageError::no_effect(format!("savepoint {number} is not the latest")))
    }

    fn apply(&self, transaction: &WriteTransaction) -> Result<(), redb::Error> {
        let mut data = transaction.open_table(DATA)?;
        for (key, change) in self.changes() {
            match change {
                Some(value) => data.insert(key.as_slice(), value.as_slice())?,
                None => data.remove(key.as_slice())?,
            };
        }
        Ok(())
    }
}

impl Access {
    fn mode(&self) -> Mode {
        if *self == Self::Read { Mode::Shared } else { Mode::Exclusive }
    }

    /// The value that the key will have, if the access changes it.
    fn change(&self) -> Option<Option<&Vec<u8>>> {
        match self {
            Self::Read | Self::ReadForUpdate => None,
            Self::Delete => Some(None),
            Self::Put(value) => Some(Some(value)),
        }
    }

    fn size(&self, key: &[u8]) -> usize {
        ENTRY_SIZE + key.len() + self.change().flatten().map_or(0, Vec::len)
    }
}

impl RedbStorage {
    pub(crate) fn new(Opened { database, identity, records }: Opened) -> Self {
        let (locks, owners) = Default::default();
        Self { database, identity, records: Mutex::new(records), locks, owners }
    }

    fn name_of(&self, owner: Owner) -> LockOwner {
        // The identity is random, so half of it will do.
        LockOwner::Session { server: self.identity as u64, number: owner }
    }

    /// Locks `key` and notes the access, unless the work has a stronger one.
    pub(crate) fn lock_key(
        &self,
        work: &mut Work,
        key: &[u8],
        new: Access,
    ) -> Result<(), StorageError> {
        if work.read_only && new != Access::Read {
            return Err(StorageError::no_effect("a read-only transaction cannot write or lock"));
        }
        if work.snapshot.is_some() {
            return Ok(());
        }
        let old = work.accesses.keys.get(key);
        let locked = old.is_some_and(|old| old.mode() == Mode::Exclusive || new == Access::Read);
        if locked && new.change().is_none() {
            return Ok(());
        }
        let kept = new.change().and_then(|_| work.to_keep(key));
        let added = new.size(key) + kept.as_ref().map_or(0, |kept| kept.size(key));
        let size = work.resized(old.map_or(0, |old| old.size(key)), added)?;
        if !locked {
            self.locks.acquire(work.owner, new.mode(), key, &work.stop)?;
        }
        if let (Some(kept), Some(savepoint)) = (kept, work.savepoints.last_mut()) {
            savepoint.replaced.insert(key.to_vec(), kept);
        }
        work.accesses.keys.insert(key.to_vec(), new);
        work.size = size;
        Ok(())
    }

    pub(crate) fn lock_prefix(&self, work: &mut Work, prefix: &[u8]) -> Result<(), StorageError> {
        if work.snapshot.is_none() && !work.accesses.prefixes.contains(prefix) {
            let size = work.resized(0, ENTRY_SIZE + prefix.len())?;
            self.locks.acquire(work.owner, Mode::Prefix, prefix, &work.stop)?;
            work.accesses.prefixes.insert(prefix.to_vec());
            work.size = size;
        }
        Ok(())
    }

    /// The committed data, as the work sees it.
    fn data(&self, work: &Work) -> Result<Data, redb::Error> {
        Ok(match &work.snapshot {
            Some(snapshot) => snapshot.open_table(DATA)?,
            None => self.database.begin_read()?.open_table(DATA)?,
        })
    }

    pub(crate) fn get(&self, work: &Work, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        if let Some(change) = work.accesses.keys.get(key).and_then(Access::change) {
            return Ok(change.cloned());
        }
        let read = || -> Result<_, redb::Error> {
            let data = self.data(work)?;
            Ok(data.get(key)?.map(|value| value.value().to_vec()))
        };
        read().map_err(StorageError::no_effect)
    }

    pub(crate) fn scan(
        &self,
        work: &Work,
        prefix: &[u8],
    ) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, StorageError> {
        let mut found = BTreeMap::new();
        let mut read = || -> Result<_, redb::Error> {
            let data = self.data(work)?;
            for entry in data.range(prefix..)? {
                let (key, value) = entry?;
                if !key.value().starts_with(prefix) {
                    break;
                }
                found.insert(key.value().to_vec(), value.value().to_vec());
            }
            Ok(())
        };
        read().map_err(StorageError::no_effect)?;
        for (key, access) in with_prefix(&work.accesses.keys, prefix) {
            match access.change() {
                Some(Some(value)) => _ = found.insert(key.clone(), value.clone()),
                Some(None) => _ = found.remove(key),
                None => {}
            }
        }
        Ok(found)
    }

    /// In one durable step: applies the changes of `apply`, and stores or deletes a record.
    fn write(
        &self,
        apply: Option<&Work>,
        branch: Option<(&Xid, Option<&Record>)>,
    ) -> Result<(), StorageError> {
        let stage = || -> Result<_, redb::Error> {
            let transaction = self.database.begin_write()?;
            if let Some(work) = apply {
                work.apply(&transaction)?;
            }
            if let Some((xid, record)) = branch {
                let (mut branches, name) = (transaction.open_table(BRANCHES)?, xid.to_string());
                match record {
                    Some(record) => branches.insert(name.as_str(), record.encode().as_slice())?,
                    None => branches.remove(name.as_str())?,
                };
            }
            Ok(transaction)
        };
        // A commit that fails may be durable all the same.
        stage().map_err(StorageError::no_effect)?.commit().map_err(StorageError::unknown)
    }
}

impl Storage for RedbStorage {
    type Work = Work;
    type Client = RedbClient;

    const HAS_SAVEPOINTS: bool = true;

    fn info(&self) -> ResourceInfo {
        ResourceInfo::new(format!("redb:{:032x}", self.identity))
    }

    fn client(session: Session<Self>) -> RedbClient {
        RedbClient::new(session)
    }

    fn restore(&self) -> Result<Vec<StoredBranch<Work>>, StorageError> {
        let mut records = self.records.lock().unwrap_or_else(PoisonError::into_inner);
        let restore = |(xid, Record { prepared_at_millis, state })| {
            let branch = match state {
                State::Prepared(accesses) => {
                    let work = self.begin(StopSignal::default())?;
                    let work = Work { accesses, prepared_at_millis, ..work };
                    work.locks()
                        .for_each(|(mode, name)| self.locks.restore(work.owner, mode, name));
                    StoredBranch::prepared(xid, work)
                }
                State::Committed => StoredBranch::heuristic(xid, Outcome::Commit),
                State::RolledBack => StoredBranch::heuristic(xid, Outcome::Rollback),
            };
            Ok(
                match SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(prepared_at_millis))
                {
                    Some(time) => branch.with_prepared_at(time),
                    None => branch,
                },
            )
        };
        std::mem::take(&mut *records).into_iter().map(restore).collect()
    }

    fn begin(&self, stop: StopSignal) -> Result<Work, StorageError> {
        Ok(Work { owner: self.owners.fetch_add(1, Ordering::Relaxed), stop, ..Work::default() })
    }

    /// Its locks make every transaction serializable, which is as strong as any level.
    fn begin_with(
        &self,
        stop: StopSignal,
        declared: Characteristics,
    ) -> Result<Work, StorageError> {
        Ok(Work { read_only: declared.is_read_only(), ..self.begin(stop)? })
    }

    fn open_snapshot(&self, work: &mut Work) -> Result<(), StorageError> {
        if !work.read_only || work.snapshot.is_some() || work.locks().next().is_some() {
            return Err(StorageError::no_effect("only unused, read-only work opens a snapshot"));
        }
        work.snapshot = Some(self.database.begin_read().map_err(StorageError::no_effect)?);
        Ok(())
    }

    fn commit(&self, work: &mut Work) -> Result<(), StorageError> {
        if work.changes().next().is_none() { Ok(()) } else { self.write(Some(work), None) }
    }

    fn prepare(&self, xid: &Xid, work: &mut Work) -> Result<Vote, StorageError> {
        if work.changes().next().is_none() {
            return Ok(Vote::ReadOnly);
        }
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        work.prepared_at_millis = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        let state = State::Prepared(work.accesses.clone());
        let record = Record { prepared_at_millis: work.prepared_at_millis, state };
        self.write(None, Some((xid, Some(&record)))).map(|()| Vote::Commit)
    }

    fn finish(&self, xid: &Xid, work: &mut Work, outcome: Outcome) -> Result<(), StorageError> {
        self.write((outcome == Outcome::Commit).then_some(work), Some((xid, None)))
    }

    fn complete_heuristically(
        &self,
        xid: &Xid,
        work: &mut Work,
        outcome: Outcome,
    ) -> Result<(), StorageError> {
        let (apply, state) = match outcome {
            Outcome::Commit => (Some(&*work), State::Committed),
            Outcome::Rollback => (None, State::RolledBack),
        };
        let record = Record { prepared_at_millis: work.prepared_at_millis, state };
        self.write(apply, Some((xid, Some(&record))))
    }

    fn forget(&self, xid: &Xid) -> Result<(), StorageError> {
        self.write(None, Some((xid, None)))
    }

    fn set_savepoint(&self, work: &mut Work, number: u32) -> Result<(), StorageError> {
        work.savepoints.push(Savepoint { number, replaced: BTreeMap::new() });
        Ok(())
    }

    fn release_savepoint(&self, work: &mut Work, number: u32) -> Result<(), StorageError> {
        for (key, kept) in work.end_savepoint(number)?.replaced {
            match work.savepoints.last_mut().filter(|outer| !outer.replaced.contains_key(&key)) {
                Some(outer) => _ = outer.replaced.insert(key, kept),
                None => work.size -= kept.size(&key),
            }
        }
        Ok(())
    }

    fn rollback_to_savepoint(&self, work: &mut Work, number: u32) -> Result<(), StorageError> {
        for (key, kept) in work.end_savepoint(number)?.replaced {
            work.size -= work.accesses.keys.get(&key).map_or(0, |undone| undone.size(&key));
            work.accesses.keys.insert(key, kept);
        }
        Ok(())
    }

    fn release(&self, work: Work) {
        self.locks.release(work.owner, work.locks());
    }

    fn lock_owner(&self, work: &Work) -> Option<LockOwner> {
        Some(self.name_of(work.owner))
    }

    fn lock_waits(&self) -> Vec<LockWait> {
        let wait =
            |(id, waiter, holder)| LockWait::new(id, self.name_of(waiter), self.name_of(holder));
        self.locks.waits().into_iter().map(wait).collect()
    }

    fn wake(&self) {
        self.locks.wake();
    }
}

impl fmt::Debug for RedbStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedbStorage").field("info", &self.info()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Work").field("size", &self.size).finish_non_exhaustive()
    }
}
