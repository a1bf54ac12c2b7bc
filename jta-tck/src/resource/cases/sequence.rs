//! Seeded random calls, judged by the model.

use std::iter::repeat_n;

use jta_xa::{Flags, Vote};

use crate::random::Random;
use crate::resource::answer::{OK, RB_PROTO};
use crate::resource::connection::Connection;
use crate::resource::model::{BRANCHES, CONNECTIONS, MOVES, Model, Move, State, Step};
use crate::resource::subject::Reply;
use crate::resource::trial::{Branch, Stage, Trial};
use crate::verdict::{Check, Cite, Verdict};

const SEQUENCES: u64 = 6;
const STEPS: usize = 50;
/// Shrinking replays a sequence at most this often.
const REPLAYS: usize = 400;

pub(super) fn random_legal_sequences_match_the_model(t: &Trial) -> Check {
    explore(t, 0)
}

pub(super) fn random_sequences_with_illegal_calls_match_the_model(t: &Trial) -> Check {
    explore(t, 40)
}

fn generate(t: &Trial, random: &mut Random, illegal_percent: usize) -> Vec<Step> {
    let (mut model, mut steps) = (Model::new(&t.capabilities), Vec::new());
    let moves: Vec<_> =
        MOVES.iter().flat_map(|&(action, weight)| repeat_n(action, weight)).collect();
    while steps.len() < STEPS {
        let legal = random.below(100) >= illegal_percent;
        for _ in 0..200 {
            let (connection, branch) = (random.below(CONNECTIONS), random.below(BRANCHES));
            let step = Step { connection, branch, action: moves[random.below(moves.len())] };
            if let Some(rule) = model.rule(step).filter(|rule| rule.legal == legal) {
                model.apply(step, rule.next);
                steps.push(step);
                break;
            }
        }
    }
    steps
}

fn explore(t: &Trial, illegal_percent: usize) -> Check {
    let mut random = Random(t.options.seed);
    for _ in 0..SEQUENCES {
        let steps = generate(t, &mut random, illegal_percent);
        let run = Run::of(t, &steps);
        if run.verdict.has_failed() {
            let shortest = shrink(t, steps, run).verdict;
            t.record(format!("(shrunk from a sequence of seed {})", t.options.seed));
            t.calls.borrow_mut().extend(shortest.calls);
            return shortest.result;
        }
        run.verdict.warnings.into_iter().for_each(|warning| t.add_warning(warning));
        run.verdict.result?;
    }
    Ok(())
}

/// A sequence, played on fresh connections and branches.
struct Run {
    verdict: Verdict,
    hung_or_panicked: bool,
}

impl Run {
    fn of(t: &Trial, steps: &[Step]) -> Self {
        let trial = Trial::new(t.subject.clone(), t.capabilities.clone(), t.options.clone());
        let verdict = trial.run(|trial| play(trial, steps));
        Self { verdict, hung_or_panicked: trial.hung_or_panicked.get() }
    }
}

/// Leaves out ever shorter stretches of steps, for as long as the sequence still fails. A hang ends
/// the search, since each replay would wait it out.
fn shrink(t: &Trial, mut steps: Vec<Step>, mut failure: Run) -> Run {
    let (mut width, mut at, mut shrank) = (steps.len() / 2, 0, false);
    for _ in 0..REPLAYS {
        if at >= steps.len() {
            width = if shrank {
                width
            } else if width > 4 {
                width / 2
            } else {
                width - 1
            };
            (at, shrank) = (0, false);
        }
        if width == 0 || failure.hung_or_panicked {
            break;
        }
        let mut shorter = steps.clone();
        shorter.drain(at..steps.len().min(at + width));
        let run = Run::of(t, &shorter);
        if run.verdict.has_failed() {
            (steps, failure, shrank) = (shorter, run, true);
        } else {
            at += if width > 4 { width } else { 1 };
        }
    }
    failure
}

fn play(t: &Trial, steps: &[Step]) -> Check {
    let connections = (0..CONNECTIONS).map(|_| t.connect()).collect::<Check<Vec<_>>>()?;
    let branches = (0..BRANCHES).map(|_| t.branch()).collect::<Check<Vec<_>>>()?;
    let mut written: [Vec<Branch>; BRANCHES] = Default::default();
    let mut model = Model::new(&t.capabilities);
    for &step in steps {
        let Some(rule) = model.rule(step) else { continue };
        let (c, b) = (&connections[step.connection], &branches[step.branch]);
        let written = &mut written[step.branch];
        let stage = t.stage(&b.xid);
        let answer = match step.action {
            Move::Start(flags) => c.start(b, flags),
            Move::End(flags) => c.end(b, flags),
            Move::Prepare => c.prepare(b),
            Move::Commit { one_phase: true } => c.commit_one_phase(b),
            Move::Commit { one_phase: false } => c.commit(b),
            Move::Rollback => c.rollback(b),
            Move::Forget => c.forget(b),
            Move::Write => {
                let work = t.more_work(&b.xid);
                written.push(work.clone());
                c.write(&work)
            }
            Move::Scan => {
                scan(c, &model, &branches)?;
                continue;
            }
        };
        // The resource may give a branch up over an illegal call. The model does not follow it
        // there.
        if answer.is(RB_PROTO.when(!rule.legal)) {
            return Ok(());
        }
        let failed = model.states[step.branch] == State::Failed && step.action != Move::Rollback;
        if failed && stage != Stage::RollbackOnly && answer.is(OK) {
            t.warn(
                "XAResource.end",
                "FAIL marks the branch rollback-only",
                format_args!("success from {}", answer.call),
            );
            return Ok(());
        }
        let clause = answer.clause;
        let read_only = matches!(answer.result, Ok(Ok(Reply::Vote(Vote::ReadOnly))));
        let got =
            if rule.legal { answer.among(rule.allowed) } else { t.refused(answer, rule.allowed) };
        let succeeded = got.citing(clause)? == OK;
        let next = if read_only { State::Unknown } else { rule.next };
        if next == State::Unknown {
            // A read-only vote promises that there is nothing left to commit.
            let committed = succeeded && step.action != Move::Rollback;
            for work in written.drain(..) {
                if committed { t.visible(&work)? } else { t.invisible(&work)? }
            }
        } else if step.action == Move::Prepare || step.action == Move::End(Flags::SUCCESS) {
            written.last().map_or(Ok(()), |work| t.invisible(work))?;
        }
        model.apply(step, next);
    }
    Ok(())
}

fn scan(connection: &Connection, model: &Model, branches: &[Branch]) -> Check {
    let prepared = branches.iter().zip(model.states).filter(|(_, state)| *state == State::Prepared);
    connection.lists(&prepared.map(|(branch, _)| branch).collect::<Vec<_>>())
}
