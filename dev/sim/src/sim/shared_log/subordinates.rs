//! The records of subordinates, as free as the contract of [`SubordinateRecords`] allows.

use jta_log::{Incarnation, LogError, LogErrorKind, Record, SubordinateRecords, WriteError};
use jta_xa::Xid;

use super::{Change, Database, SharedLog, database};
use crate::sim::coverage::Event;
use crate::sim::dice;
use crate::sim::executor::{OUTSIDE, Pid, sleep, spawn};
use crate::sim::file_log::linger;
use crate::sim::wire::WireEvent;
use crate::sim::world::{count, note, strikes};

#[derive(Debug, Clone)]
enum Swap {
    Vote(Box<Record>),
    Replace(Box<[Record; 2]>),
}

impl Database {
    fn swap(&mut self, process: Pid, swap: Swap) -> Result<bool, LogError> {
        match swap {
            Swap::Vote(vote) => {
                let same = |other: &Record| {
                    (&other.superior, &other.superior_name) == (&vote.superior, &vote.superior_name)
                };
                if self.records.values().any(same) {
                    return Ok(false);
                }
                self.apply(process, Change::Force(vec![*vote])).map(|()| true)
            }
            Swap::Replace(records) => {
                let [old, new] = *records;
                let stored = self.records.get_mut(&old.serial).filter(|stored| **stored == old);
                let replaced = stored.map(|stored| *stored = new).is_some();
                if !replaced {
                    count(Event::Wire(WireEvent::SwapLost));
                }
                Ok(replaced)
            }
        }
    }
}

impl SharedLog {
    fn swap(&self, swap: Swap) -> Result<bool, WriteError> {
        linger(self.0);
        let result = self.attempt_swap(swap.clone());
        note!("p{} log: {swap:?} -> {result:?}", self.0);
        linger(self.0);
        result
    }

    fn attempt_swap(&self, swap: Swap) -> Result<bool, WriteError> {
        let process = self.0;
        database(|database| database.enter(process)).map_err(WriteError::NotWritten)?;
        if !strikes(|weather| weather.log_failure) {
            return database(|d| d.swap(process, swap)).map_err(WriteError::NotWritten);
        }
        count(Event::Wire(match swap {
            Swap::Vote(_) => WireEvent::VoteUnknown,
            Swap::Replace(_) => WireEvent::SwapUnknown,
        }));
        let epoch = database(|database| database.opening(process).epoch);
        match dice::within(..3) {
            0 => {}
            1 => drop(database(|database| database.swap(process, swap))),
            _ => spawn(OUTSIDE, async move {
                sleep(dice::up_to(20)).await;
                database(|d| d.opening(process).epoch == epoch && d.swap(process, swap).is_ok());
            }),
        }
        Err(WriteError::Unknown(LogError::new(LogErrorKind::Io, "the reply was lost")))
    }

    fn find(&self, wanted: impl Fn(&Record) -> bool) -> Result<Vec<Record>, LogError> {
        let found = database(|database| {
            database.enter(self.0)?;
            let subordinates = database.records.values().filter(|record| record.superior.is_some());
            Ok(subordinates.filter(|record| wanted(record)).cloned().collect())
        });
        linger(self.0);
        found
    }
}

impl SubordinateRecords for SharedLog {
    fn force_vote(&self, record: &Record) -> Result<bool, WriteError> {
        self.swap(Swap::Vote(Box::new(record.clone())))
    }

    fn replace(&self, old: &Record, new: &Record) -> Result<bool, WriteError> {
        self.swap(Swap::Replace(Box::new([old.clone(), new.clone()])))
    }

    fn by_superior(&self, name: Option<&str>, xid: &Xid) -> Result<Vec<Record>, LogError> {
        self.find(|r| r.superior.as_ref() == Some(xid) && r.superior_name.as_deref() == name)
    }

    fn by_incarnation(&self, incarnation: Incarnation) -> Result<Vec<Record>, LogError> {
        self.find(|record| record.serial.incarnation == incarnation)
    }

    fn all(&self) -> Result<Vec<Record>, LogError> {
        self.find(|_| true)
    }
}
