//! A log that several instances share, as free as the contract of [`Log`] allows: leases run out,
//! and a write may fail, lose its reply or land late.

mod subordinates;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jta_log::{
    Contents, Incarnation, Log, LogError, LogErrorKind, LogId, MarkerSite, Record, Serial,
    SubordinateRecords, WriteError,
};

use super::coverage::Event;
use super::dice;
use super::executor::{self, OUTSIDE, Pid, is_alive, sleep, spawn};
use super::file_log::linger;
use super::reader::{Hold, POLL};
use super::world::{count, note, strikes, world};

pub(super) const LEASE: Duration = Duration::from_millis(200);
const ID: LogId = LogId::from_bytes([1; 16]);

struct Opening {
    current: Incarnation,
    expires: Duration,
    /// Rises with every call, and so shuts out the late writes of earlier ones.
    epoch: u64,
    retired: Vec<Serial>,
    closed: bool,
}

#[derive(Default)]
pub(super) struct Database {
    openings: BTreeMap<Pid, Opening>,
    owners: BTreeMap<Incarnation, Pid>,
    pub(super) records: BTreeMap<Serial, Record>,
    sites: BTreeSet<MarkerSite>,
    /// On its records and sites, by a process.
    hold: Hold,
}

#[derive(Debug, Clone)]
enum Change {
    Force(Vec<Record>),
    Amend(Record),
    Site(MarkerSite),
}

impl Database {
    fn begin(&mut self, process: Pid) -> Incarnation {
        let incarnation = Incarnation::from_number(dice::number());
        note!("p{process} log: incarnation {incarnation}");
        self.owners.insert(incarnation, process);
        incarnation
    }

    fn opening(&mut self, process: Pid) -> &mut Opening {
        self.openings.get_mut(&process).expect("an opening is never removed")
    }

    /// Renews the lease, under a new incarnation if the old one was taken, and applies retirements.
    fn renew(&mut self, process: Pid) -> Result<(), LogError> {
        if !is_alive(process) || self.opening(process).closed {
            return Err(LogError::new(LogErrorKind::Closed, "the log is closed"));
        }
        let current = self.opening(process).current;
        if self.owners[&current] != process {
            self.opening(process).current = self.begin(process);
        }
        self.opening(process).expires = executor::now() + LEASE;
        Ok(())
    }

    /// The start of every call.
    fn enter(&mut self, process: Pid) -> Result<(), LogError> {
        if strikes(|weather| weather.log_failure * 2) {
            return Err(LogError::new(LogErrorKind::Io, "the database is out of reach"));
        }
        self.renew(process)?;
        self.opening(process).epoch += 1;
        for serial in std::mem::take(&mut self.opening(process).retired) {
            if self.owners.get(&serial.incarnation) == Some(&process) {
                self.records.remove(&serial);
            }
        }
        Ok(())
    }

    fn apply(&mut self, process: Pid, change: Change) -> Result<(), LogError> {
        let current = self.opening(process).current;
        let owns = |incarnation| self.owners.get(&incarnation) == Some(&process);
        let runs = |incarnation| incarnation == current && owns(incarnation);
        match change {
            Change::Force(records) if records.iter().all(|r| runs(r.serial.incarnation)) => {
                self.records.extend(records.into_iter().map(|record| (record.serial, record)));
            }
            Change::Amend(record) if owns(record.serial.incarnation) => {
                self.records.insert(record.serial, record);
            }
            Change::Site(site) if runs(site.incarnation) => drop(self.sites.insert(site)),
            _ => {
                count(Event::Fenced);
                return Err(LogError::new(LogErrorKind::Fenced, "it has been taken over"));
            }
        }
        Ok(())
    }

    /// Also says whether it took an incarnation from an instance that is still alive.
    fn claim(&mut self, process: Pid) -> (Contents, bool) {
        let (mut contents, mut fenced) = (Contents::new(ID), false);
        for (incarnation, owner) in &mut self.owners {
            if self.openings[owner].expires <= executor::now() {
                note!("p{process} log: takes {incarnation} over from p{owner}");
                count(Event::Takeover);
                fenced |= is_alive(*owner);
                *owner = process;
            }
            let own = *owner == process;
            if own { &mut contents.claimed } else { &mut contents.elsewhere }.push(*incarnation);
        }
        let own = |incarnation| self.owners[&incarnation] == process;
        let records = self.records.values().filter(|record| own(record.serial.incarnation));
        contents.records = records.cloned().collect();
        contents.marker_sites = self.sites.iter().filter(|s| own(s.incarnation)).cloned().collect();
        (contents, fenced)
    }
}

/// A process, and whether its release can be a subordinate here.
pub(super) struct SharedLog(Pid, bool);

fn database<R>(visit: impl FnOnce(&mut Database) -> R) -> R {
    world(|world| visit(&mut world.database))
}

pub(super) fn open(process: Pid) -> SharedLog {
    database(|database| {
        let (current, expires) = (database.begin(process), executor::now() + LEASE);
        let opening = Opening { current, expires, epoch: 0, retired: Vec::new(), closed: false };
        database.openings.insert(process, opening);
    });
    spawn(process, async move {
        while database(|database| database.renew(process)).is_ok() {
            sleep(LEASE / 3).await;
        }
    });
    SharedLog(process, false)
}

impl SharedLog {
    pub(super) fn with_subordinates(self, offered: bool) -> Self {
        Self(self.0, offered)
    }

    fn write(&self, change: Change) -> Result<(), WriteError> {
        linger(self.0);
        self.outwait_hold();
        let result = self.attempt(change.clone());
        note!("p{} log: {change:?} -> {result:?}", self.0);
        world(|world| world.history.log_failed |= result.is_err());
        linger(self.0);
        result
    }

    fn outwait_hold(&self) {
        while database(|database| database.hold.is_on()) {
            count(Event::WriteHeld);
            executor::pause(POLL);
        }
    }

    fn attempt(&self, change: Change) -> Result<(), WriteError> {
        let process = self.0;
        database(|database| database.enter(process)).map_err(WriteError::NotWritten)?;
        if !strikes(|weather| weather.log_failure) {
            return database(|d| d.apply(process, change)).map_err(WriteError::NotWritten);
        }
        count(Event::SharedWriteUnknown);
        let epoch = database(|database| database.opening(process).epoch);
        match dice::within(..3) {
            0 => {}
            1 => drop(database(|database| database.apply(process, change))),
            _ => spawn(OUTSIDE, async move {
                sleep(dice::up_to(20)).await;
                if database(|d| {
                    !d.hold.is_on()
                        && d.opening(process).epoch == epoch
                        && d.apply(process, change).is_ok()
                }) {
                    note!("p{process} log: the write lands");
                    count(Event::SharedWriteLate);
                }
            }),
        }
        Err(WriteError::Unknown(LogError::new(LogErrorKind::Io, "the reply was lost")))
    }
}

impl Log for SharedLog {
    fn id(&self) -> LogId {
        ID
    }

    fn incarnation(&self) -> Incarnation {
        database(|database| database.opening(self.0).current)
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        self.write(Change::Force(records.to_vec()))
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        self.write(Change::Amend(record.clone()))
    }

    fn add_marker_site(&self, site: &MarkerSite) -> Result<(), WriteError> {
        self.write(Change::Site(site.clone()))
    }

    fn retire(&self, serial: Serial) {
        note!("p{} log: retire {serial}", self.0);
        database(|database| database.opening(self.0).retired.push(serial));
    }

    fn flush(&self) -> Result<(), LogError> {
        database(|database| database.enter(self.0))
    }

    fn claim(&self) -> Result<Contents, LogError> {
        let contents = world(|world| {
            world.database.enter(self.0)?;
            let (contents, fenced) = world.database.claim(self.0);
            world.history.fenced |= fenced;
            Ok(contents)
        });
        linger(self.0);
        contents
    }

    fn lease(&self) -> Option<Duration> {
        Some(LEASE)
    }

    fn hold(&self, limit: Duration) -> Result<Contents, LogError> {
        let contents = database(|database| {
            if strikes(|weather| weather.log_failure * 2) || !database.hold.take(self.0, limit) {
                return Err(LogError::new(LogErrorKind::Io, "the lock was not granted"));
            }
            let mut contents = Contents::new(ID);
            let live = database.openings.values().filter(|it| it.expires > executor::now());
            contents.elsewhere = live.map(|opening| opening.current).collect();
            contents.records = database.records.values().cloned().collect();
            contents.marker_sites = database.sites.iter().cloned().collect();
            Ok(contents)
        });
        note!("p{} log: hold -> {}", self.0, contents.is_ok());
        linger(self.0);
        contents
    }

    fn release_hold(&self) -> Result<(), LogError> {
        let intact = database(|database| database.hold.release(self.0));
        note!("p{} log: release -> {intact}", self.0);
        intact.then_some(()).ok_or_else(|| LogError::new(LogErrorKind::Io, "the hold has ended"))
    }

    fn subordinates(&self) -> Option<&dyn SubordinateRecords> {
        self.1.then_some(self)
    }

    fn close(&self) -> Result<(), LogError> {
        let flushed = self.flush();
        database(|database| {
            let opening = database.opening(self.0);
            opening.closed = true;
            if flushed.is_ok() {
                opening.expires = Duration::ZERO;
            }
        });
        flushed
    }
}
