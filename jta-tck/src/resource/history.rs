//! Plays a series of steps on a resource, and checks each answer and its effects against the model.

use std::collections::btree_map::{BTreeMap, Entry};

use jta_xa::{Flags, Vote, XaCode};

use super::Capability::Overwrite;
use super::answer::{Answer, OK, RB, RB_PROTO};
use super::connection::Connection;
use super::context::{Branch, Context, Stage};
use super::driver::Reply;
use super::model::{BRANCHES, Model, Move, Rule, State, Step};
use super::work::{has_value, keys_come_free};
use crate::verdict::{Check, Cite};

/// What the model knows of a key.
#[derive(Default)]
struct Key {
    committed: Option<String>,
    /// The step at which its latest writer ended.
    freed_at: usize,
    holder: Holder,
}

#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum Holder {
    #[default]
    Nobody,
    Branch(usize),
    /// A branch that is over, but may hold its locks for a while yet.
    Lost,
}

#[derive(Default)]
struct Slot {
    branch: Option<Branch>,
    started_at: usize,
    writes: Vec<Branch>,
}

struct History<'t> {
    t: &'t Context,
    model: Model<'t>,
    now: usize,
    connections: BTreeMap<usize, Connection<'t>>,
    slots: [Slot; BRANCHES],
    keys: BTreeMap<String, Key>,
    /// The branches that a restart may bring back, and whether they were heuristic.
    unforced: Vec<(Branch, bool)>,
    has_restarts: bool,
}

/// Leaves out the steps for which the model has no rule and, if `legal_only`, the illegal ones.
pub(super) fn play(t: &Context, steps: &[Step], joinable: bool, legal_only: bool) -> Check {
    let mut history = History {
        t,
        model: Model::new(&t.capabilities, joinable),
        now: 0,
        connections: BTreeMap::new(),
        slots: Default::default(),
        keys: BTreeMap::new(),
        unforced: Vec::new(),
        has_restarts: steps.iter().any(|step| step.action == Move::Restart),
    };
    for &step in steps {
        history.now += 1;
        if let Some(rule) = history.model.rule(step)
            && (rule.legal || !legal_only)
            && !history.model.is_undefined(step)
            && !history.take(step, rule)?
        {
            return Ok(());
        }
    }
    history.conclude()
}

impl<'t> History<'t> {
    /// Takes a step, and tells whether the model can follow the resource from there.
    fn take(&mut self, step: Step, rule: Rule) -> Check<bool> {
        let t = self.t;
        match step.action {
            Move::Close | Move::Restart => return self.lose_connections(step).map(|()| true),
            Move::Heuristic { commit } => return self.operate(step, commit).map(|()| true),
            _ => {}
        }
        if let Entry::Vacant(entry) = self.connections.entry(step.connection) {
            entry.insert(t.connect()?);
        }
        let c = &self.connections[&step.connection].clone();
        match step.action {
            Move::Scan => return self.scan(c).citing("XAResource.recover").map(|()| true),
            Move::WriteLocally => return self.write_locally(c).citing("3.4.7").map(|()| true),
            _ => {}
        }
        let b = &self.branch(step.branch)?;
        let (state, stage) = (self.model.states[step.branch], t.stage(&b.xid));
        let answer = match step.action {
            Move::Commit { .. } | Move::Rollback
                if state == State::Prepared && self.model.is_orphan(step.branch) =>
            {
                let commit = step.action != Move::Rollback;
                c.finish_orphan(b, commit).citing("3.4.8")?;
                return self.finish(step, commit).citing("3.4.8").map(|()| true);
            }
            Move::Start(flags) => c.start(b, flags),
            Move::End(flags) => c.end(b, flags),
            Move::Prepare => c.prepare(b),
            Move::Commit { one_phase: true } => c.commit_one_phase(b),
            Move::Commit { one_phase: false } => c.commit(b),
            Move::Rollback => c.rollback(b),
            Move::Forget => c.forget(b),
            _ => c.write(&self.plan_write(step, b)),
        };
        // The resource may give a branch up over an illegal call.
        if answer.is(RB_PROTO.when(!rule.legal)) {
            return Ok(false);
        }
        let clause = answer.clause;
        let unmarked =
            state == State::Failed && stage != Stage::RollbackOnly && step.action != Move::Rollback;
        if unmarked && answer.is(OK) {
            self.finish_unmarked(step, c, answer)
        } else {
            self.judge(step, rule, answer)
        }
        .citing(clause)
        .map(|()| true)
    }

    fn judge(&mut self, step: Step, rule: Rule, answer: Answer) -> Check {
        if !rule.legal {
            return self.t.refused(answer, rule.allowed).map(drop);
        }
        let read_only = matches!(answer.result, Ok(Ok(Reply::Vote(Vote::ReadOnly))));
        let succeeded = answer.among(rule.allowed)? == OK;
        // A read-only vote promises that there is nothing left to commit.
        if read_only || rule.next == State::Unknown {
            return self.finish(step, succeeded && step.action != Move::Rollback);
        }
        if step.action == Move::Start(Flags::NONE) {
            self.slots[step.branch].started_at = self.now;
        }
        self.model.apply(step, rule.next);
        match (step.action, self.slots[step.branch].writes.last()) {
            (Move::Prepare | Move::End(Flags::SUCCESS), Some(write)) => {
                self.check(&write.key).citing("3.4")
            }
            _ => Ok(()),
        }
    }

    /// The resource has left a failed branch to the manager, who asked it to commit all the same.
    fn finish_unmarked(&mut self, step: Step, c: &Connection, answer: Answer) -> Check {
        let got = format!("success from {}", answer.call);
        self.t.warn("XAResource.end", "FAIL marks the branch rollback-only", got);
        let reply = answer.reply()?;
        if reply == Reply::Vote(Vote::Commit) {
            c.rollback(&self.branch(step.branch)?).must_be(OK | RB)?;
        }
        self.finish(step, reply == Reply::Done)
    }

    fn branch(&mut self, slot: usize) -> Check<Branch> {
        let branch = self.slots[slot].branch.take().map_or_else(|| self.t.branch(), Ok)?;
        Ok(self.slots[slot].branch.insert(branch).clone())
    }

    fn plan_write(&mut self, step: Step, b: &Branch) -> Branch {
        let (mut write, slot) = (self.t.more_work(&b.xid), &mut self.slots[step.branch]);
        if step.action == Move::Overwrite && self.t.has(Overwrite) {
            // A store with snapshots may refuse a key that has changed since the branch began.
            let is_free = |key: &Key| match key.holder {
                Holder::Nobody => key.freed_at < slot.started_at,
                holder => holder == Holder::Branch(step.branch),
            };
            if let Some((name, _)) = self.keys.iter().find(|(_, key)| is_free(key)) {
                write.key.clone_from(name);
            }
        }
        self.keys.entry(write.key.clone()).or_default().holder = Holder::Branch(step.branch);
        slot.writes.push(write.clone());
        write
    }

    fn write_locally(&mut self, c: &Connection) -> Check {
        let write = self.t.branch()?;
        c.write(&write).ok()?;
        let key = Key { committed: Some(write.value), freed_at: self.now, holder: Holder::Nobody };
        self.keys.insert(write.key.clone(), key);
        self.check(&write.key)
    }

    fn check(&self, name: &str) -> Check {
        let key = &self.keys[name];
        has_value(self.t, name, key.committed.as_deref(), key.holder != Holder::Nobody)
    }

    /// Commits or drops the writes of a branch, and checks their keys.
    fn release(&mut self, slot: usize, committed: bool, holder: Holder) -> Check {
        let writes = std::mem::take(&mut self.slots[slot].writes);
        for write in &writes {
            let key = self.keys.entry(write.key.clone()).or_default();
            (key.holder, key.freed_at) = (holder, self.now);
            if committed {
                key.committed = Some(write.value.clone());
            }
        }
        writes.iter().try_for_each(|write| self.check(&write.key))
    }

    fn finish(&mut self, step: Step, committed: bool) -> Check {
        let b = self.branch(step.branch)?;
        let forgotten = step.action == Move::Forget;
        let voted = self.t.voters.borrow().contains(&b.xid);
        // An XID that may come back is not used again.
        if self.has_restarts && (forgotten || voted && !committed) {
            self.slots[step.branch].branch = None;
            self.unforced.push((b, forgotten));
        }
        self.model.apply(step, State::Unknown);
        self.release(step.branch, committed, Holder::Nobody)
    }

    fn operate(&mut self, step: Step, commit: bool) -> Check {
        let (b, code) =
            (self.branch(step.branch)?, if commit { XaCode::HEUR_COM } else { XaCode::HEUR_RB });
        if self.t.if_possible(|| self.t.complete_heuristically(&b, code))?.is_none() {
            return Ok(());
        }
        self.model.apply(step, State::Heuristic { commit });
        // The resource may keep the locks until it is told to forget.
        self.release(step.branch, commit, Holder::Lost)
    }

    fn lose_connections(&mut self, step: Step) -> Check {
        if step.action == Move::Restart {
            self.connections.clear();
            self.t.restart()?;
        } else if let Some(c) = self.connections.remove(&step.connection) {
            c.close()?;
        }
        let before = self.model.states;
        self.model.apply(step, State::Unknown);
        for slot in (0..BRANCHES)
            .filter(|slot| before[*slot] != self.model.states[*slot])
            .collect::<Vec<_>>()
        {
            self.slots[slot].branch = None;
            self.release(slot, false, Holder::Lost).citing("jta-xa XaResource")?;
        }
        if step.action == Move::Restart { self.audit().citing("3.4.8") } else { Ok(()) }
    }

    fn audit(&self) -> Check {
        let c = self.t.connect()?;
        let listed = c.scan()?;
        for (branch, heuristic) in self.unforced.iter().filter(|(b, _)| listed.contains(&b.xid)) {
            if *heuristic { c.forget(branch).ok() } else { c.finish_orphan(branch, false) }?;
        }
        self.scan(&c)?;
        c.close()?;
        self.keys.keys().try_for_each(|key| self.check(key))
    }

    fn listed(&self) -> impl Iterator<Item = &Branch> {
        let slots = self.slots.iter().zip(self.model.states);
        slots.filter(|(_, state)| state.is_listed()).filter_map(|(slot, _)| slot.branch.as_ref())
    }

    fn scan(&self, c: &Connection) -> Check {
        c.lists(&self.listed().collect::<Vec<_>>())
    }

    /// Commits the orphans, and checks that no finished branch still holds a key.
    fn conclude(mut self) -> Check {
        let c = self.t.connect()?;
        for slot in 0..BRANCHES {
            if self.model.is_orphan(slot) && self.model.states[slot] == State::Prepared {
                c.finish_orphan(&self.branch(slot)?, true).citing("3.4.8")?;
                self.release(slot, true, Holder::Nobody).citing("3.4.8")?;
            }
        }
        let free = self.keys.iter().filter(|(_, key)| key.holder == Holder::Nobody);
        let free: Vec<_> = free.map(|(name, _)| name.as_str()).collect();
        free.iter().try_for_each(|key| self.check(key))?;
        if self.t.has(Overwrite) { keys_come_free(self.t, &c, &free) } else { Ok(()) }
    }
}
