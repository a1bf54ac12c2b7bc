//! A log in memory that several instances share. No lease runs out, so nothing is taken over.

use std::sync::Arc;
use std::time::Duration;

use jta_tm::jta_log::{
    Contents, Incarnation, Log, LogError, LogId, MarkerSite, Record, Serial, SubordinateRecords,
    WriteError,
};
use jta_xa::Xid;
use parking_lot::Mutex;

const INSTANCES: [u64; 2] = [1, 2];

type Hook = Box<dyn FnOnce() + Send>;

/// One instance's view of it.
#[derive(Clone)]
pub(crate) struct SharedLog {
    incarnation: Incarnation,
    records: Arc<Mutex<Vec<Record>>>,
    hook: Arc<Mutex<Option<Hook>>>,
}

impl SharedLog {
    pub(crate) fn instances() -> [Self; 2] {
        let records = Arc::<Mutex<Vec<Record>>>::default();
        INSTANCES.map(|number| Self {
            incarnation: Incarnation::from_number(number),
            records: records.clone(),
            hook: Arc::default(),
        })
    }

    /// Runs `hook` when this instance next looks a superior's branch up, before it reads.
    pub(crate) fn before_next_lookup(&self, hook: impl FnOnce() + Send + 'static) {
        *self.hook.lock() = Some(Box::new(hook));
    }

    fn select(&self, wanted: impl Fn(&Record) -> bool) -> Result<Vec<Record>, LogError> {
        Ok(self.records.lock().iter().filter(|record| wanted(record)).cloned().collect())
    }
}

impl Log for SharedLog {
    fn id(&self) -> LogId {
        LogId::from_bytes([7; 16])
    }

    fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    fn force(&self, records: &[Record]) -> Result<(), WriteError> {
        records.iter().try_for_each(|record| self.amend(record))
    }

    fn amend(&self, record: &Record) -> Result<(), WriteError> {
        let mut records = self.records.lock();
        records.retain(|stored| stored.serial != record.serial);
        records.push(record.clone());
        Ok(())
    }

    fn add_marker_site(&self, _: &MarkerSite) -> Result<(), WriteError> {
        unreachable!("a callee has no last resource")
    }

    fn retire(&self, serial: Serial) {
        self.records.lock().retain(|stored| stored.serial != serial);
    }

    fn flush(&self) -> Result<(), LogError> {
        Ok(())
    }

    fn claim(&self) -> Result<Contents, LogError> {
        let mut contents = Contents::new(self.id());
        let all = INSTANCES.into_iter().map(Incarnation::from_number);
        contents.elsewhere = all.filter(|other| *other != self.incarnation).collect();
        contents.claimed = vec![self.incarnation];
        contents.records = self.by_incarnation(self.incarnation)?;
        Ok(contents)
    }

    fn lease(&self) -> Option<Duration> {
        Some(Duration::from_secs(600))
    }

    fn subordinates(&self) -> Option<&dyn SubordinateRecords> {
        Some(self)
    }

    fn close(&self) -> Result<(), LogError> {
        Ok(())
    }
}

impl SubordinateRecords for SharedLog {
    fn force_vote(&self, vote: &Record) -> Result<bool, WriteError> {
        let mut records = self.records.lock();
        let first = !records.iter().any(|stored| stored.superior == vote.superior);
        records.extend(first.then(|| vote.clone()));
        Ok(first)
    }

    fn replace(&self, old: &Record, new: &Record) -> Result<bool, WriteError> {
        let mut records = self.records.lock();
        let stored = records.iter_mut().find(|stored| **stored == *old);
        Ok(stored.map(|stored| stored.clone_from(new)).is_some())
    }

    fn by_superior(&self, name: Option<&str>, xid: &Xid) -> Result<Vec<Record>, LogError> {
        let hook = self.hook.lock().take();
        hook.into_iter().for_each(|hook| hook());
        self.select(|r| r.superior_name.as_deref() == name && r.superior.as_ref() == Some(xid))
    }

    fn by_incarnation(&self, incarnation: Incarnation) -> Result<Vec<Record>, LogError> {
        self.select(|record| record.serial.incarnation == incarnation)
    }

    fn all(&self) -> Result<Vec<Record>, LogError> {
        self.select(|_| true)
    }
}
