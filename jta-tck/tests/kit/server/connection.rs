//! The calls that a [`Server`] takes.

use std::sync::MutexGuard;
use std::thread;
use std::time::{Duration, Instant};

use jta_xa::{Flags, ResourceInfo, Vote, XaCode, XaError, XaResource, XaResult, Xid};

use super::Server;
use super::log::{Record, Writes};
use super::quirk::Quirk::*;
use super::quirk::{Call, Condition, Entry, Exit};
use super::state::{Branch, Owner, Phase, State};

type Guard<'a> = MutexGuard<'a, State>;

pub(crate) struct Connection {
    pub(super) server: Server,
    pub(super) id: u64,
    pub(super) info: ResourceInfo,
}

fn refuse<T>(state: &State, code: XaCode) -> XaResult<T> {
    Err(if state.has(CallsEveryMistakeAnError) { XaCode::RM_ERR } else { code }.into())
}

fn rolled_back(exit: Exit) -> XaError {
    if exit == Exit::Timeout { XaCode::RB_TIMEOUT } else { XaCode::RB_ROLLBACK }.into()
}

impl Connection {
    fn enter(&self) -> XaResult<Guard<'_>> {
        let mut state = self.server.lock();
        let lost = !state.sessions.contains_key(&self.id) && !state.has(ReconnectsSilently);
        if lost || state.session(self.id).interrupted {
            return Err(XaCode::RM_FAIL.into());
        }
        state.expire();
        Ok(state)
    }

    /// Lets other calls, or a crash, come between two steps of this one.
    fn pause<'a>(&'a self, state: Guard<'a>, pauses: bool) -> XaResult<Guard<'a>> {
        if !pauses {
            return Ok(state);
        }
        drop(state);
        thread::sleep(Duration::from_millis(1));
        self.enter()
    }

    fn race<'a>(&'a self, state: Guard<'a>, call: Call) -> XaResult<Guard<'a>> {
        let pauses = state.has(Races(call));
        self.pause(state, pauses)
    }

    fn pretends(&self, call: Call) -> bool {
        let state = self.server.lock();
        state.has(AcknowledgesWhenCrashed(call)) && !state.sessions.contains_key(&self.id)
    }

    /// Logs two records, in one step unless the server takes two.
    fn log<'a>(
        &'a self,
        mut state: Guard<'a>,
        entry: Entry,
        first: Record,
        second: Record,
    ) -> XaResult<Guard<'a>> {
        let pauses = state.has(LogsInTwoSteps(entry));
        state.write_log(entry, vec![first]);
        state = self.pause(state, pauses)?;
        state.write_log(entry, vec![second]);
        Ok(state)
    }

    /// A copy of a branch that may vote or commit in one phase.
    fn ready(&self, state: &mut State, xid: &Xid, exit: Exit) -> XaResult<Branch> {
        let mut branch = state.branch(xid)?.clone();
        let own = state.session(self.id).association.as_ref() == Some(xid);
        let associated = own || state.is_associated(xid) && !state.has(OverlooksJoinedConnections);
        if branch.phase != Phase::Open || associated || !branch.suspended.is_empty() {
            return refuse(state, XaCode::PROTO);
        }
        match branch.rollback_only {
            Some(cause) if state.has(VotesYesAfter(cause)) => branch.writes.pop_first(),
            Some(cause) => {
                state.remove(xid, exit);
                return Err(rolled_back(cause));
            }
            None => None,
        };
        if let Some((previous, writes)) = state.session(self.id).previous.take() {
            let one_phase = exit == Exit::FailedOnePhaseCommit;
            let leak =
                if one_phase { LeaksIntoTheNextOnePhaseCommit } else { LeaksIntoTheNextCommit };
            if state.has(leak(previous)) {
                branch.writes.extend(writes);
            }
        }
        Ok(branch)
    }

    fn commit_one_phase(&self, xid: &Xid) -> XaResult<()> {
        let mut state = self.enter()?;
        let Branch { writes, .. } = self.ready(&mut state, xid, Exit::FailedOnePhaseCommit)?;
        let state = self.race(state, Call::OnePhaseCommit)?;
        let (part, whole) = (Record::Data(first_of(&writes)), Record::Data(writes.clone()));
        let mut state = self.log(state, Entry::OnePhaseCommit, part, whole)?;
        state.data.extend(writes);
        state.remove(xid, Exit::OnePhaseCommit);
        Ok(())
    }

    fn commit_prepared(&self, xid: &Xid) -> XaResult<()> {
        let mut state = self.enter()?;
        let branch = state.branch(xid)?.clone();
        match branch.phase {
            Phase::Open => return refuse(&state, XaCode::PROTO),
            Phase::Heuristic(code) => return Err(code.into()),
            Phase::Prepared => {}
        }
        let times =
            state.number(|quirk| if let PutsOffCommits(n) = quirk { Some(n) } else { None });
        if branch.commits_put_off < times.unwrap_or(0) {
            state.branch(xid)?.commits_put_off += 1;
            if state.has(FreesLocksOnRetry) {
                state.unlock(&Owner::Branch(xid.clone()), Exit::Commit);
            }
            return Err(XaCode::RETRY.into());
        }
        let hides = state.has(ListsNothingDuringACommit);
        state.branch(xid)?.committing = hides;
        let state = self.race(self.pause(state, hides)?, Call::Commit)?;
        let (entry, exit) = match () {
            () if branch.recovered => (Entry::CommitOfRecovered, Exit::CommitOfRecovered),
            () if branch.members.contains(&self.id) => (Entry::Commit, Exit::Commit),
            () => (Entry::CommitElsewhere, Exit::CommitElsewhere),
        };
        let (finished, data) = (Record::Finished(xid.clone()), Record::Data(branch.writes.clone()));
        let mut state = self.log(state, entry, finished, data)?;
        state.data.extend(branch.writes);
        state.remove(xid, exit);
        Ok(())
    }

    pub(super) fn complete_heuristically(&self, xid: &Xid, code: XaCode) -> XaResult<()> {
        let mut state = self.enter()?;
        let branch = state.branch(xid)?.clone();
        if branch.phase != Phase::Prepared {
            return Err(XaCode::PROTO.into());
        }
        let mut state = self.race(state, Call::Heuristic)?;
        let commits = code == XaCode::HEUR_COM;
        let writes = if commits { branch.writes } else { Writes::new() };
        let records = vec![
            Record::Finished(xid.clone()),
            Record::Data(writes.clone()),
            Record::Heuristic(xid.clone(), code),
        ];
        state.write_log(Entry::Heuristic, records);
        state.data.extend(writes);
        state.remove(xid, if commits { Exit::HeuristicCommit } else { Exit::HeuristicRollback });
        state
            .branches
            .insert(xid.clone(), Branch { phase: Phase::Heuristic(code), ..Branch::default() });
        Ok(())
    }

    /// Writes `value` or, without one, only locks the key. Returns the value that was there.
    pub(super) fn access(&self, key: &str, value: Option<&str>) -> XaResult<Option<String>> {
        let mut state = self.enter()?;
        let previous = state.session(self.id).previous.clone();
        let after = |state: &State, quirk: fn(Exit) -> _| {
            previous.as_ref().is_some_and(|(exit, _)| state.has(quirk(*exit)))
        };
        let mut xid = state.session(self.id).association.clone();
        if let Some(own) = xid.clone() {
            let gone = previous.as_ref().map_or(Exit::Rollback, |(exit, _)| *exit);
            match state.branches.get(&own).map_or(Some(gone), |branch| branch.rollback_only) {
                Some(cause) if state.has(AutoCommitsLaterWork(cause)) => xid = None,
                Some(cause) if state.has(CommitsLaterWorkAlone(cause)) => {
                    state
                        .branches
                        .insert(own, Branch { members: [self.id].into(), ..Branch::default() });
                }
                Some(cause) => return Err(rolled_back(cause)),
                None if after(&state, AutoCommitsTheNextBranch) => xid = None,
                None => {}
            }
        }
        let owner = xid.clone().map_or(Owner::Local(self.id), Owner::Branch);
        if state.locks.get(key).is_some_and(|holder| *holder != owner) {
            if state.has(FreesTheLockThatALoserWanted) {
                state.locks.remove(key);
            }
            if let Some(xid) = &xid {
                state.branch(xid)?.rollback_only = Some(Exit::Conflict);
            }
            return Err(XaCode::RB_TRANSIENT.into());
        }
        if let Some(xid) = xid.as_ref().filter(|_| state.has(Races(Call::Write))) {
            let before = state.branch(xid)?.writes.clone();
            state = self.race(state, Call::Write)?;
            state.branch(xid)?.writes = before;
        }
        let committed = state.data.get(key).cloned();
        let mut new: Writes =
            value.map(|value| (key.to_owned(), value.to_owned())).into_iter().collect();
        let keeps_first = state.has(KeepsTheFirstWrite);
        let local =
            state.has(LetsALocalTransactionTakeOver) && state.session(self.id).local.is_some();
        let pending = match xid.as_ref().filter(|_| !local) {
            Some(xid) => Some(&mut state.branch(xid)?.writes),
            None => state.session(self.id).local.as_mut(),
        };
        if let Some(writes) = pending {
            let seen = writes.get(key).cloned().or(committed);
            new.retain(|key, _| !(keeps_first && writes.contains_key(key)));
            writes.extend(new);
            state.locks.insert(key.to_owned(), owner);
            return Ok(seen);
        }
        if after(&state, LeaksIntoLocalWork) {
            new.extend(previous.iter().flat_map(|(_, writes)| writes.clone()));
        }
        if !after(&state, SwallowsLocalWork) {
            state.write_log(Entry::AutoCommit, vec![Record::Data(new.clone())]);
            state.data.extend(new);
        }
        Ok(committed)
    }

    pub(super) fn fail_statement(&self) -> XaResult<()> {
        let mut state = self.enter()?;
        if let Some(xid) = state.session(self.id).association.clone() {
            state.branch(&xid)?.rollback_only = Some(Exit::FailedStatement);
        }
        Ok(())
    }

    pub(super) fn begin_local(&self) -> XaResult<()> {
        self.enter()?.session(self.id).local = Some(Writes::new());
        Ok(())
    }

    pub(super) fn commit_local(&self) -> XaResult<()> {
        let mut state = self.enter()?;
        let writes = state.session(self.id).local.take().ok_or(XaCode::PROTO)?;
        state.write_log(Entry::LocalCommit, vec![Record::Data(writes.clone())]);
        state.data.extend(writes);
        state.locks.retain(|_, owner| *owner != Owner::Local(self.id));
        Ok(())
    }

    fn is(&self, condition: Condition) -> bool {
        let state = self.server.lock();
        let Some(session) = state.sessions.get(&self.id) else {
            return condition == Condition::Crashed;
        };
        let branch = session.association.as_ref().and_then(|xid| state.branches.get(xid));
        match condition {
            Condition::Crashed => false,
            Condition::Interrupted => session.interrupted,
            Condition::Associated => branch.is_some(),
            Condition::RollbackOnly => branch.is_some_and(|branch| branch.rollback_only.is_some()),
            Condition::InLocalTransaction => session.local.is_some(),
        }
    }
}

fn first_of(writes: &Writes) -> Writes {
    writes.clone().into_iter().take(1).collect()
}

impl XaResource for Connection {
    fn info(&self) -> &ResourceInfo {
        &self.info
    }

    fn start(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let mut state = self.enter()?;
        if xid.is_null() && !state.has(TakesTheNullXid)
            || ![Flags::NONE, Flags::JOIN, Flags::RESUME].contains(&flags)
        {
            return refuse(&state, XaCode::INVAL);
        }
        if state.session(self.id).association.is_some() {
            return refuse(&state, XaCode::PROTO);
        }
        if state.session(self.id).local.is_some() {
            return Err(XaCode::OUTSIDE.into());
        }
        if flags == Flags::NONE {
            let overlooked =
                |branch: &Branch| branch.recovered && state.has(ForgetsThatRecoveredXidsAreTaken);
            if state.branches.get(xid).is_some_and(|branch| !overlooked(branch))
                || state.kept_xids.contains(xid)
            {
                return Err(XaCode::DUP_ID.into());
            }
            state = self.race(state, Call::Start)?;
            let stale = state.has(KeepsTheTimerOfAFinishedBranch);
            let session = state.session(self.id);
            let own = Some(session.timeout)
                .filter(|time| !time.is_zero())
                .map(|time| Instant::now() + time);
            session.timer = session.timer.filter(|_| stale).or(own);
            let deadline = session.timer;
            state.branches.insert(xid.clone(), Branch { deadline, ..Branch::default() });
        } else {
            let branch = state.branch(xid)?;
            if branch.phase != Phase::Open
                || branch.suspended.contains(&self.id) != (flags == Flags::RESUME)
            {
                return refuse(&state, XaCode::PROTO);
            }
            branch.suspended.remove(&self.id);
            branch.rollback_only.map_or(Ok(()), |cause| Err(rolled_back(cause)))?;
            state = self.race(state, Call::Join)?;
        }
        state.branch(xid)?.members.insert(self.id);
        state.session(self.id).association = Some(xid.clone());
        Ok(())
    }

    fn end(&self, xid: &Xid, flags: Flags) -> XaResult<()> {
        let mut state = self.enter()?;
        if ![Flags::SUCCESS, Flags::FAIL, Flags::SUSPEND].contains(&flags) {
            return refuse(&state, XaCode::INVAL);
        }
        let associated = state.session(self.id).association.take_if(|own| own == xid).is_some();
        if state.has(EndsOnlyTheAssociatedBranch) && state.session(self.id).association.is_some() {
            return Err(XaCode::PROTO.into());
        }
        if state.has(ReconnectsSilently) && state.crashes > 0 {
            state.branches.entry(xid.clone()).or_default();
            return Ok(());
        }
        if associated && !state.branches.contains_key(xid) {
            return Err(XaCode::RB_ROLLBACK.into());
        }
        let lenient = state.has(LeavesFailedWorkToTheManager);
        let branch = state.branch(xid)?;
        if !(associated || flags != Flags::SUSPEND && branch.suspended.remove(&self.id)) {
            return refuse(&state, XaCode::PROTO);
        }
        let failed = flags == Flags::FAIL && !lenient;
        match branch.rollback_only.or(failed.then_some(Exit::RollbackOfFailed)) {
            Some(cause) => {
                branch.rollback_only = Some(cause);
                if failed && state.has(ForgetsFailedWorkAtOnce) {
                    state.remove(xid, cause);
                }
                let silent =
                    failed && state.has(MarksFailedWorkSilently) || state.has(VotesYesAfter(cause));
                if silent { Ok(()) } else { Err(rolled_back(cause)) }
            }
            None => {
                branch.suspended.extend((flags == Flags::SUSPEND).then_some(self.id));
                Ok(())
            }
        }
    }

    fn prepare(&self, xid: &Xid) -> XaResult<Vote> {
        if self.pretends(Call::Prepare) {
            return Ok(Vote::Commit);
        }
        let mut state = self.enter()?;
        let branch = self.ready(&mut state, xid, Exit::NoVote)?;
        if branch.writes.is_empty() {
            state.remove(xid, Exit::ReadOnlyVote);
            return Ok(Vote::ReadOnly);
        }
        let careless = state.has(VotesYesOnABranchThatVanishes);
        let state = match self.pause(state, careless) {
            Ok(state) if !careless || state.branches.contains_key(xid) => state,
            _ => return Ok(Vote::Commit),
        };
        let state = self.race(state, Call::Prepare)?;
        let record = |writes| Record::Prepared(xid.clone(), writes);
        let (part, whole) = (record(first_of(&branch.writes)), record(branch.writes.clone()));
        let mut state = self.log(state, Entry::Prepare, part, whole)?;
        state
            .branches
            .insert(xid.clone(), Branch { phase: Phase::Prepared, rollback_only: None, ..branch });
        Ok(Vote::Commit)
    }

    fn commit(&self, xid: &Xid, one_phase: bool) -> XaResult<()> {
        match () {
            () if self.pretends(if one_phase { Call::OnePhaseCommit } else { Call::Commit }) => {
                Ok(())
            }
            () if one_phase => self.commit_one_phase(xid),
            () => self.commit_prepared(xid),
        }
    }

    fn rollback(&self, xid: &Xid) -> XaResult<()> {
        if self.pretends(Call::Rollback) {
            return Ok(());
        }
        let mut state = self.enter()?;
        let (branch, associated) = (state.branch(xid)?.clone(), state.is_associated(xid));
        let exit = match branch.phase {
            Phase::Heuristic(code) => return Err(code.into()),
            Phase::Prepared if branch.recovered => Exit::RollbackOfRecovered,
            Phase::Prepared if branch.members.contains(&self.id) => Exit::RollbackOfPrepared,
            Phase::Prepared => Exit::RollbackElsewhere,
            Phase::Open if associated && state.has(RefusesRollbackWhileAssociated) => {
                return Err(XaCode::PROTO.into());
            }
            Phase::Open if associated => Exit::RollbackOfAssociated,
            Phase::Open if !branch.suspended.is_empty() => Exit::RollbackOfSuspended,
            Phase::Open => branch.rollback_only.unwrap_or(Exit::Rollback),
        };
        let mut state = self.race(state, Call::Rollback)?;
        if branch.phase == Phase::Prepared {
            let redone =
                state.has(CommitsRolledBackWorkOnRestart).then_some(Record::Data(branch.writes));
            let records = redone.into_iter().chain([Record::Finished(xid.clone())]).collect();
            state.write_log(Entry::Rollback, records);
        }
        state.remove(xid, exit);
        if state.has(AnswersRollbackWithACode) { Err(rolled_back(exit)) } else { Ok(()) }
    }

    fn forget(&self, xid: &Xid) -> XaResult<()> {
        let mut state = self.enter()?;
        if !matches!(state.branch(xid)?.phase, Phase::Heuristic(_)) {
            return refuse(&state, XaCode::PROTO);
        }
        state.write_log(Entry::Forget, vec![Record::Finished(xid.clone())]);
        state.branches.remove(xid);
        Ok(())
    }

    fn recover(&self, flags: Flags) -> XaResult<Vec<Xid>> {
        let (quirks, opens) =
            (self.server.lock().quirks.clone(), flags.contains(Flags::START_SCAN));
        if quirks.iter().any(|quirk| match quirk {
            ListsNothingWhen(condition) => self.is(*condition),
            EndsTheScanWhenCrashed => !opens && self.is(Condition::Crashed),
            _ => false,
        }) {
            return Ok(Vec::new());
        }
        let mut state = self.enter()?;
        let listed = state.branches.iter().filter(|(_, b)| b.phase != Phase::Open);
        let mut all: Vec<_> = listed.map(|(xid, _)| xid.clone()).collect();
        if state.has(TakesAnyScanFlags) {
            return Ok(if opens { all } else { Vec::new() });
        }
        state.session(self.id).scans += 1;
        let mut page = usize::MAX;
        for quirk in quirks {
            match quirk {
                RepeatsItsFirstScan => {
                    all = state.session(self.id).first_scan.get_or_insert(all).clone()
                }
                ListsNothingEveryTenthTime if state.session(self.id).scans.is_multiple_of(10) => {
                    all.clear()
                }
                ListsNothingDuringACommit if state.branches.values().any(|b| b.committing) => {
                    all.clear()
                }
                ListsAtMost(most) => all.truncate(most),
                ListsOneBranchOfEachTransaction if state.crashes > 0 => {
                    all.dedup_by(|a, b| a.global_transaction_id() == b.global_transaction_id());
                }
                ScansInPagesOf(size) | SkipsOneAfterEachPageOf(size)
                    if flags != Flags::FULL_SCAN =>
                {
                    page = size
                }
                _ => {}
            }
        }
        let (counts, skips) =
            (state.has(CountsItsCursor), state.has(SkipsOneAfterEachPageOf(page)));
        let cursor = if state.has(SharesItsCursor) {
            &mut state.shared_cursor
        } else {
            &mut state.session(self.id).cursor
        };
        let place = if opens { Some((None, 0)) } else { cursor.clone() };
        let Some((last, count)) = place.filter(|_| Flags::FULL_SCAN.contains(flags)) else {
            return Err(XaCode::INVAL.into());
        };
        let passed = if counts {
            count
        } else {
            all.iter().filter(|xid| Some(*xid) <= last.as_ref()).count()
        };
        let found: Vec<_> =
            all.into_iter().skip(passed + usize::from(skips && !opens)).take(page).collect();
        *cursor = (!flags.contains(Flags::END_SCAN))
            .then(|| (found.last().cloned().or(last), count + found.len()));
        Ok(found)
    }

    fn transaction_timeout(&self) -> XaResult<Duration> {
        Ok(self.enter()?.session(self.id).timeout)
    }

    fn set_transaction_timeout(&self, timeout: Duration) -> XaResult<bool> {
        if self.server.has_timeouts {
            self.enter()?.session(self.id).timeout = timeout;
        }
        Ok(self.server.has_timeouts)
    }

    /// Ends the session, as the adapter of a database does.
    fn interrupt(&self, xid: &Xid) -> XaResult<()> {
        let mut state = self.enter()?;
        if state.branch(xid).is_ok_and(|b| b.phase == Phase::Open && b.members.contains(&self.id)) {
            state.remove(xid, Exit::Interrupt);
            state.session(self.id).interrupted = true;
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.server.lock().disconnect(self.id);
    }
}
