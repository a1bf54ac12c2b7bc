//! The machine that a log runs on, and the faults that strike it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;

use crate::disk::Folder;
use crate::file::{self, Check, IfAbsent};
use crate::inode::{Inode, Luck};
use crate::sync::{Mutex, MutexGuard, lock};
use crate::{Contents, FileLog, LogError};

/// What can strike an operation. The operation fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// [`Disk::cut_power`], just before it.
    PowerCut,
    /// [`Disk::kill`], just before it.
    Kill,
    /// An I/O error. A flush that fails drops some of its pages, and the next one succeeds.
    Error,
    /// The disk is full, for this and every write until [`Disk::heal`].
    Full,
}

impl Fault {
    /// Every kind.
    pub const ALL: [Self; 4] = [Self::PowerCut, Self::Kill, Self::Error, Self::Full];
}

/// A folder on a simulated disk. Clones are handles on the same one.
#[derive(Debug, Clone)]
pub struct Disk(Arc<Mutex<Machine>>);

/// A change to the folder that is all or nothing: names, and the file that each now has.
type Relink = Vec<(String, Option<usize>)>;

#[derive(Debug, Clone)]
pub(crate) struct Machine {
    pub(crate) rng: Rng,
    pub(crate) inodes: Vec<Inode>,
    pub(crate) names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unflushed_names: Vec<Relink>,
    /// Counts deaths. What an earlier process opened no longer works.
    pub(crate) process: u64,
    pub(crate) locked: bool,
    pub(crate) segment_slots: u32,
    pub(crate) stutters: bool,
    pub(crate) full: bool,
    operations: u64,
    flushes: u64,
    planned: Option<(u64, Fault)>,
}

impl Disk {
    /// An empty disk, on which a segment turns after four batches.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine {
            rng: Rng::with_seed(seed),
            inodes: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unflushed_names: Vec::new(),
            process: 0,
            locked: false,
            segment_slots: 4,
            stutters: false,
            full: false,
            operations: 0,
            flushes: 0,
            planned: None,
        })))
    }

    /// Sets how many small batches a segment takes before it turns.
    #[must_use]
    pub fn with_segment_slots(self, slots: u32) -> Self {
        self.machine().segment_slots = slots;
        self
    }

    /// Makes many reads and writes short or interrupted.
    #[must_use]
    pub fn with_stutter(self) -> Self {
        self.machine().stutters = true;
        self
    }

    /// Opens the log, and creates it if need be.
    ///
    /// # Errors
    /// As for [`jta_log::FileLog::open`].
    pub fn open(&self) -> Result<FileLog, LogError> {
        file::open(&self.folder(), IfAbsent::Create)
    }

    /// Opens the log if there is one.
    ///
    /// # Errors
    /// As for [`jta_log::FileLog::open_existing`].
    pub fn open_existing(&self) -> Result<FileLog, LogError> {
        file::open(&self.folder(), IfAbsent::Fail)
    }

    /// Reads the log through the page cache.
    ///
    /// # Errors
    /// As for [`jta_log::FileLog::inspect`].
    pub fn inspect(&self) -> Result<Contents, LogError> {
        file::inspect(&self.folder(), Check::Readable)
    }

    /// Checks both copies of each block.
    ///
    /// # Errors
    /// As for [`jta_log::FileLog::verify`].
    pub fn verify(&self) -> Result<Contents, LogError> {
        file::inspect(&self.folder(), Check::BothCopies)
    }

    /// The folder as the living process sees it, for a file log that is compiled elsewhere.
    pub fn folder(&self) -> Folder {
        Folder::new(self.clone())
    }

    /// Ends the process. Its lock is freed, all its later operations fail, and the page cache stays.
    pub fn kill(&self) {
        self.machine().kill();
    }

    /// Ends the process and the page cache. Each unflushed sector and each unflushed change to the
    /// folder is kept or lost on its own, and a sector may be torn or turn to noise.
    pub fn cut_power(&self) {
        let machine = &mut *self.machine();
        let luck = Luck::draw(&mut machine.rng);
        machine.cut_power(luck);
    }

    /// A separate disk with only what has been flushed to this one.
    #[must_use]
    pub fn flushed_only(&self) -> Self {
        let mut machine = self.machine().clone();
        machine.cut_power(Luck::NONE);
        let copy = Self(Arc::new(Mutex::new(machine)));
        copy.heal();
        copy
    }

    /// Lets `skipped` more operations pass, and strikes the next. It replaces any earlier plan.
    pub fn plan(&self, skipped: u64, fault: Fault) {
        let mut machine = self.machine();
        machine.planned = Some((machine.operations + skipped, fault));
    }

    /// Whether a planned fault has yet to strike.
    pub fn has_plan(&self) -> bool {
        self.machine().planned.is_some()
    }

    /// Drops the plan, and makes room on a full disk.
    pub fn heal(&self) {
        let mut machine = self.machine();
        (machine.planned, machine.full) = (None, false);
    }

    /// The writes, flushes and changes to the folder so far. Reading does not count.
    pub fn operations(&self) -> u64 {
        self.machine().operations
    }

    /// The flushes so far, of files and of the folder.
    pub fn flushes(&self) -> u64 {
        self.machine().flushes
    }

    /// Every file by name, as a reader sees it.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let machine = self.machine();
        let file = |(name, &inode): (&String, &usize)| {
            (name.clone(), machine.inodes[inode].cached.clone())
        };
        machine.names.iter().map(file).collect()
    }

    /// Puts a durable file there, behind the log's back.
    pub fn put_file(&self, name: &str, bytes: Vec<u8>) {
        let mut machine = self.machine();
        machine.link(name, Inode::durable(bytes));
        machine.flush_names();
    }

    pub(crate) fn machine(&self) -> MutexGuard<'_, Machine> {
        lock(&self.0)
    }
}

impl Machine {
    /// Counts an operation, and fails it if that is the plan.
    pub(crate) fn operate(&mut self) -> io::Result<()> {
        let now = self.operations;
        self.operations += 1;
        let Some((_, fault)) = self.planned.take_if(|(when, _)| *when == now) else {
            return Ok(());
        };
        match fault {
            Fault::PowerCut => {
                let luck = Luck::draw(&mut self.rng);
                self.cut_power(luck);
            }
            Fault::Kill => self.kill(),
            Fault::Error => {}
            Fault::Full => {
                self.full = true;
                return Err(ErrorKind::StorageFull.into());
            }
        }
        Err(io::Error::other(format!("simulated fault: {fault:?}")))
    }

    pub(crate) fn operate_flush(&mut self) -> io::Result<()> {
        self.flushes += 1;
        self.operate()
    }

    pub(crate) fn link(&mut self, name: &str, inode: Inode) -> usize {
        let number = self.inodes.len();
        self.inodes.push(inode);
        self.relink(vec![(name.to_owned(), Some(number))]);
        number
    }

    pub(crate) fn relink(&mut self, change: Relink) {
        apply(&mut self.names, &change);
        self.unflushed_names.push(change);
    }

    pub(crate) fn flush_names(&mut self) {
        self.durable_names.clone_from(&self.names);
        self.unflushed_names.clear();
        for (number, inode) in self.inodes.iter_mut().enumerate() {
            if !self.names.values().any(|&named| named == number) {
                *inode = Inode::default();
            }
        }
    }

    fn kill(&mut self) {
        self.process += 1;
        self.locked = false;
    }

    fn cut_power(&mut self, luck: Luck) {
        self.kill();
        for inode in &mut self.inodes {
            inode.drop_unflushed(luck, &mut self.rng);
            inode.evict();
        }
        for change in self.unflushed_names.drain(..) {
            if luck.holds(&mut self.rng) {
                apply(&mut self.durable_names, &change);
            }
        }
        self.names.clone_from(&self.durable_names);
    }
}

fn apply(names: &mut BTreeMap<String, usize>, change: &Relink) {
    for (name, inode) in change {
        match inode {
            Some(inode) => names.insert(name.clone(), *inode),
            None => names.remove(name),
        };
    }
}
