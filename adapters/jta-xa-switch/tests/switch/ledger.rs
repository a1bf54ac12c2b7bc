//! A small, correct and durable switch. Its open string is the path of an embedded store. It is as
//! strict as X/Open allows: a thread that has not opened it can call nothing, associations do not
//! migrate, and a thread with an association completes nothing.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{c_char, c_int, c_long};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use jta_redb::{RedbClient, RedbConnection, RedbSource};
use jta_xa::{Flags, Gate, XaCode, XaConnection, XaDataSource, XaResource, XaResult, Xid};
use jta_xa_switch::SwitchSource;

use crate::abi::{CSwitch, CXid, TMNOMIGRATE, fill, text};

pub(crate) const LEDGER: CSwitch = CSwitch {
    name: *b"ledger\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0",
    flags: TMNOMIGRATE,
    version: 0,
    open: Some(open),
    close: Some(close),
    start: Some(start),
    end: Some(end),
    rollback: Some(rollback),
    prepare: Some(prepare),
    commit: Some(commit),
    recover: Some(recover),
    forget: Some(forget),
    complete: None,
};

#[derive(Default)]
struct Store {
    /// Open for as long as some thread has it open.
    source: Option<RedbSource>,
    openers: usize,
    calls: Vec<(&'static str, ThreadId)>,
}

struct Opening {
    path: String,
    rmid: c_int,
    connection: Arc<RedbConnection>,
    active: Option<Xid>,
    associated: BTreeSet<Xid>,
    scan: Option<std::vec::IntoIter<Xid>>,
}

static STORES: Mutex<BTreeMap<String, Store>> = Mutex::new(BTreeMap::new());

thread_local! {
    static OPENING: RefCell<Option<Opening>> = const { RefCell::new(None) };
}

pub(crate) fn source(switch: &CSwitch, path: &Path) -> SwitchSource {
    let path = path.to_str().unwrap();
    SwitchSource::new(switch.linked().unwrap(), path, path).unwrap()
}

/// The calls that the store at `path` has had, each with its thread.
pub(crate) fn calls(path: &Path) -> Vec<(&'static str, ThreadId)> {
    store(path.to_str().unwrap(), |store| store.calls.clone())
}

/// The product's own interface, which works in the calling thread's branch.
pub(crate) fn client() -> RedbClient {
    OPENING.with_borrow(|opening| opening.as_ref().unwrap().connection.client(Gate::open()))
}

/// The product's way to break off the calling thread's statements from another thread.
pub(crate) fn canceller() -> impl FnOnce() + Send + 'static {
    OPENING.with_borrow(|opening| {
        let Opening { connection, active, .. } = opening.as_ref().unwrap();
        let (connection, active) = (Arc::clone(connection), active.clone());
        move || active.iter().for_each(|xid| connection.interrupt(xid).unwrap())
    })
}

pub(crate) fn operate<T>(path: &Path, action: impl FnOnce(&RedbSource) -> T) -> T {
    action(&store(path.to_str().unwrap(), |store| store.source.clone().unwrap()))
}

fn store<T>(path: &str, visit: impl FnOnce(&mut Store) -> T) -> T {
    visit(STORES.lock().unwrap().entry(path.to_owned()).or_default())
}

fn serve(
    name: &'static str,
    rmid: c_int,
    call: impl FnOnce(&mut Opening) -> XaResult<c_int>,
) -> c_int {
    OPENING.with_borrow_mut(|opening| {
        let Some(opening) = opening.as_mut().filter(|opening| opening.rmid == rmid) else {
            return XaCode::PROTO.number();
        };
        store(&opening.path, |store| store.calls.push((name, thread::current().id())));
        call(opening).unwrap_or_else(|error| error.code().number())
    })
}

impl Opening {
    fn unassociated(&self) -> XaResult<&RedbConnection> {
        if self.associated.is_empty() { Ok(&self.connection) } else { Err(XaCode::PROTO.into()) }
    }
}

fn flags(bits: c_long) -> Flags {
    Flags::from_bits_retain(bits as u32)
}

unsafe extern "C" fn open(info: *const c_char, rmid: c_int, _: c_long) -> c_int {
    // SAFETY: this is the open entry's string.
    let path = unsafe { text(info) };
    let connection = store(&path, |store| {
        let source = store.source.clone().or_else(|| RedbSource::open(&path).ok())?;
        store.openers += 1;
        store.source.insert(source).connect().ok().map(Arc::new)
    });
    let Some(connection) = connection else { return XaCode::RM_ERR.number() };
    let associated = BTreeSet::new();
    OPENING.set(Some(Opening { path, rmid, connection, active: None, associated, scan: None }));
    serve("open", rmid, |_| Ok(0))
}

extern "C" fn close(_: *const c_char, rmid: c_int, _: c_long) -> c_int {
    let answer = serve("close", rmid, |opening| opening.unassociated().map(|_| 0));
    if answer == 0 {
        store(&OPENING.take().map(|opening| opening.path).unwrap(), |store| {
            store.openers -= 1;
            store.source.take_if(|_| store.openers == 0);
        });
    }
    answer
}

pub(crate) extern "C" fn start(xid: &CXid, rmid: c_int, bits: c_long) -> c_int {
    serve("start", rmid, |opening| {
        opening.connection.start(&xid.xid(), flags(bits))?;
        opening.active = Some(xid.xid());
        opening.associated.insert(xid.xid());
        Ok(0)
    })
}

pub(crate) extern "C" fn end(xid: &CXid, rmid: c_int, bits: c_long) -> c_int {
    serve("end", rmid, |opening| {
        let answer = opening.connection.end(&xid.xid(), flags(bits));
        opening.active.take_if(|active| *active == xid.xid());
        if answer.is_err() || flags(bits) != Flags::SUSPEND {
            opening.associated.remove(&xid.xid());
        }
        answer.map(|()| 0)
    })
}

extern "C" fn rollback(xid: &CXid, rmid: c_int, _: c_long) -> c_int {
    serve("rollback", rmid, |opening| opening.unassociated()?.rollback(&xid.xid()).map(|()| 0))
}

pub(crate) extern "C" fn prepare(xid: &CXid, rmid: c_int, _: c_long) -> c_int {
    serve("prepare", rmid, |opening| Ok(opening.unassociated()?.prepare(&xid.xid())?.number()))
}

extern "C" fn commit(xid: &CXid, rmid: c_int, bits: c_long) -> c_int {
    let one_phase = flags(bits) == Flags::ONE_PHASE;
    serve("commit", rmid, |opening| {
        opening.unassociated()?.commit(&xid.xid(), one_phase).map(|()| 0)
    })
}

extern "C" fn forget(xid: &CXid, rmid: c_int, _: c_long) -> c_int {
    serve("forget", rmid, |opening| opening.unassociated()?.forget(&xid.xid()).map(|()| 0))
}

unsafe extern "C" fn recover(room: *mut CXid, count: c_long, rmid: c_int, bits: c_long) -> c_int {
    serve("recover", rmid, |opening| {
        if flags(bits).contains(Flags::START_SCAN) {
            opening.scan = Some(opening.connection.recover(Flags::FULL_SCAN)?.into_iter());
        }
        let scan = opening.scan.as_mut().ok_or(XaCode::INVAL)?;
        // SAFETY: these are the recover entry's arguments.
        let filled = unsafe { fill(room, count, &mut scan.map(|xid| CXid::of(&xid))) };
        opening.scan.take_if(|_| flags(bits).contains(Flags::END_SCAN));
        Ok(filled)
    })
}
