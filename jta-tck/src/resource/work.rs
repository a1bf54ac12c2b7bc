//! A branch with several writes, and the checks of its effects: its data, its locks and its XID.

use std::time::Duration;

use jta_xa::Flags;

use super::Capability::{KeyLocks, Overwrite};
use super::answer::{DUP_ID, NOTA, OK, RB, REFUSAL};
use super::connection::Connection;
use super::context::{Branch, Context};
use crate::verdict::{Check, Cite, ensure, equal, fail};

/// How long a call gets to show that it does not wait. Too short a time can only miss a fault.
pub(super) const SHORT_WAIT: Duration = Duration::from_millis(200);

pub(super) struct Work {
    /// The branch, with a key that nothing else has written.
    pub(super) branch: Branch,
    /// Each write that was acknowledged, and the value that it replaces.
    pub(super) writes: Vec<(Branch, Option<String>)>,
}

impl Work {
    /// Two writes of new keys, which have not been made yet.
    pub(super) fn new(t: &Context) -> Check<Self> {
        let branch = t.branch()?;
        Ok(Self { writes: vec![(branch.clone(), None), (t.more_work(&branch.xid), None)], branch })
    }

    /// The same, but where the resource can overwrite, `c` first commits a value for the second key.
    pub(super) fn plan(t: &Context, c: &Connection) -> Check<Self> {
        let mut work = Self::new(t)?;
        if t.has(Overwrite) {
            let old = t.rival(&work.writes[1].0)?;
            c.begin(&old)?;
            c.end(&old, Flags::SUCCESS).ok()?;
            c.commit_one_phase(&old).ok()?;
            work.writes[1].1 = Some(old.value);
        }
        Ok(work)
    }

    /// Plans the work, starts its branch on `c` and writes.
    pub(super) fn begin(t: &Context, c: &Connection) -> Check<Self> {
        let work = Self::plan(t, c)?;
        c.start(&work.branch, Flags::NONE).ok()?;
        work.writes.iter().try_for_each(|(write, _)| c.write(write).ok())?;
        Ok(work)
    }

    pub(super) fn ended(t: &Context, c: &Connection) -> Check<Self> {
        let work = Self::begin(t, c)?;
        c.end(&work.branch, Flags::SUCCESS).ok().map(|()| work)
    }

    pub(super) fn prepared(t: &Context, c: &Connection) -> Check<Self> {
        let work = Self::begin(t, c)?;
        c.vote(&work.branch).map(|()| work)
    }

    /// Writes once more, as an application does that has not heard of any trouble. The write may
    /// fail, but must not commit by itself.
    pub(super) fn write_on(&mut self, t: &Context, c: &Connection) -> Check {
        let late = t.more_work(&self.branch.xid);
        if c.write(&late).succeeded()? {
            self.writes.push((late.clone(), None));
        }
        t.invisible(&late).citing("3.4")
    }

    /// Checks that no write shows yet.
    pub(super) fn is_pending(&self, t: &Context) -> Check {
        self.writes
            .iter()
            .try_for_each(|(write, old)| has_value(t, &write.key, old.as_deref(), true))
    }

    /// Checks that every write shows, or that every key has its earlier value.
    pub(super) fn shows(&self, t: &Context, committed: bool) -> Check {
        self.writes.iter().try_for_each(|(write, old)| match old {
            _ if committed => t.visible(write),
            None => t.invisible(write),
            // A server may take a moment to free the locks of a connection that has gone.
            Some(old) => t.eventually(&format!("{} is {old:?} again", write.key), || {
                let Some(value) = t.read(&write.key)? else { return Ok(false) };
                equal(&format!("the committed value of {}", write.key), &value, old).map(|()| true)
            }),
        })
    }

    /// Checks that all of the work shows or none, and tells which.
    pub(super) fn is_whole(&self, t: &Context) -> Check<bool> {
        let committed = t.read(&self.branch.key)?.is_some();
        self.shows(t, committed).map(|()| committed)
    }

    /// Checks from a new connection that the branch is over: its data is right, its XID is unknown
    /// and free, and so are its keys. This overwrites the keys.
    pub(super) fn is_over(&self, t: &Context, committed: bool) -> Check {
        self.shows(t, committed)?;
        let other = t.connect()?;
        if !other.info().is_last_resource() {
            let listed = other.scan()?.contains(&self.branch.xid);
            ensure(!listed, "no scan lists a finished branch", "it is listed")
                .citing("XAResource.recover")?;
            other
                .commit_once(&self.branch)
                .must_be(REFUSAL | RB.when(!committed))
                .citing("XAResource.commit")?;
        }
        self.frees_its_xid(t, &other)?;
        self.shows(t, committed)?;
        self.frees_its_keys(t, &other, committed)?;
        other.close()
    }

    /// Checks that `c` can commit other work under the same XID.
    pub(super) fn frees_its_xid(&self, t: &Context, c: &Connection) -> Check {
        let again = t.more_work(&self.branch.xid);
        t.eventually("the XID comes free", || {
            Ok(c.start(&again, Flags::NONE).among(OK | DUP_ID)? == OK)
        })?;
        c.write(&again).ok()?;
        c.complete(&again)
    }

    pub(super) fn frees_its_keys(&self, t: &Context, c: &Connection, committed: bool) -> Check {
        if !t.has(Overwrite) && (committed || !t.has(KeyLocks)) {
            return Ok(());
        }
        keys_come_free(t, c, &self.writes.iter().map(|(write, _)| &*write.key).collect::<Vec<_>>())
    }

    /// Checks that nobody can commit a write to a key of this prepared branch, and commits it on `c`.
    pub(super) fn commits_with_its_locks(&self, t: &Context, c: &Connection) -> Check {
        let writes: Vec<_> = self.writes.iter().map(|(write, _)| write).collect();
        commits_with_its_locks(t, c, &writes)
    }
}

/// Checks the committed value of a key. The fixture may read a `locked` key as absent.
pub(super) fn has_value(t: &Context, key: &str, expected: Option<&str>, locked: bool) -> Check {
    match t.read(key)? {
        None if locked => Ok(()),
        value => equal(&format!("the committed value of {key}"), value.as_deref(), expected),
    }
}

/// Checks that a new branch on `c` comes to write the keys, and commits.
pub(super) fn keys_come_free(t: &Context, c: &Connection, keys: &[&str]) -> Check {
    t.eventually("another branch can write the keys", || {
        let rival = t.branch()?;
        let writes: Vec<_> =
            keys.iter().map(|&key| Branch { key: key.to_owned(), ..rival.clone() }).collect();
        c.start(&rival, Flags::NONE).ok()?;
        let mut written = true;
        for write in &writes {
            written = written && c.write(write).succeeded()?;
        }
        if !written || c.end(&rival, Flags::SUCCESS).among(OK | RB)? != OK {
            return c.discard(&rival).map(|()| false);
        }
        // An optimistic store takes the write, and refuses the commit.
        if c.commit_one_phase(&rival).among(OK | RB)? != OK {
            return Ok(false);
        }
        writes.iter().try_for_each(|write| t.visible(write)).map(|()| true)
    })
}

/// Checks that nobody can commit a write to a key of a prepared branch, and commits that on `c`.
pub(super) fn commits_with_its_locks(t: &Context, c: &Connection, writes: &[&Branch]) -> Check {
    let contested = if t.has(KeyLocks) { writes } else { &[] };
    let others = contested.iter().map(|_| t.connect()).collect::<Check<Vec<_>>>()?;
    let mut waiting = Vec::new();
    for (other, held) in others.iter().zip(contested) {
        // The second rival shows whether the end of the first has freed the lock.
        for _ in 0..2 {
            let rival = t.rival(held)?;
            other.start(&rival, Flags::NONE).ok()?;
            let mut write = other.send_write(&rival);
            if !write.ends_within(SHORT_WAIT) {
                waiting.push((other, rival, write));
                break;
            }
            if write.wait().succeeded()? && other.end(&rival, Flags::SUCCESS).among(OK | RB)? == OK
            {
                other.commit_one_phase(&rival).must_be(RB | NOTA).citing("jta-xa prepare")?;
            } else {
                other.undo(&rival)?;
            }
        }
    }
    let Some(branch) = writes.first() else { return fail("a branch that has written", "none") };
    c.finish_orphan(branch, true)?;
    for (other, rival, write) in waiting {
        write.wait().succeeded()?;
        other.undo(&rival)?;
    }
    others.iter().try_for_each(Connection::close)?;
    writes.iter().try_for_each(|write| t.visible(write))
}
