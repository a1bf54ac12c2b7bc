//! Seeded random series of calls, and how one that fails is shrunk.

use std::iter::repeat_n;
use std::time::Instant;

use crate::random::Random;
use crate::resource::context::Context;
use crate::resource::history::play;
use crate::resource::model::{BRANCHES, MORE_MOVES, MOVES, Model, Move, State, Step};
use crate::verdict::{Check, Verdict};

const STEPS: usize = 50;
/// Shrinking replays a sequence at most this often.
const REPLAYS: usize = 400;

/// What a case's sequences are made of.
#[derive(Clone, Copy)]
struct Shape {
    connections: usize,
    branches: usize,
    more_moves: &'static [(Move, usize)],
    illegal_percent: usize,
    restarts: usize,
    joinable: bool,
    /// A step can become illegal when it is played: the resource may vote read-only, say.
    legal_only: bool,
}

const CALLS_ONLY: Shape = Shape {
    connections: 2,
    branches: 3,
    more_moves: &[],
    illegal_percent: 0,
    restarts: 0,
    joinable: false,
    legal_only: false,
};

pub(super) fn random_legal_sequences_match_the_model(t: &Context) -> Check {
    explore(t, CALLS_ONLY, 6, 24)
}

pub(super) fn random_sequences_with_illegal_calls_match_the_model(t: &Context) -> Check {
    explore(t, Shape { illegal_percent: 40, ..CALLS_ONLY }, 6, 24)
}

fn histories(t: &Context) -> Check<Shape> {
    let (one, other) = (t.connect()?, t.connect()?);
    let joinable = one.is_same_rm(&other)?;
    one.close().and(other.close())?;
    Ok(Shape {
        connections: 3,
        branches: BRANCHES,
        more_moves: &MORE_MOVES,
        joinable,
        legal_only: true,
        ..CALLS_ONLY
    })
}

pub(super) fn histories_with_closed_connections_match_the_model(t: &Context) -> Check {
    explore(t, histories(t)?, 2, 100)
}

pub(super) fn restart_in_a_history_matches_the_model(t: &Context) -> Check {
    explore(t, Shape { restarts: 2, ..histories(t)? }, 1, 100)
}

fn generate(t: &Context, random: &mut Random, shape: Shape) -> Vec<Step> {
    let (mut model, mut steps) = (Model::new(&t.capabilities, shape.joinable), Vec::new());
    let weighted = MOVES.iter().chain(shape.more_moves);
    let moves: Vec<_> = weighted.flat_map(|&(action, weight)| repeat_n(action, weight)).collect();
    let restarts: Vec<_> =
        (0..shape.restarts).map(|_| STEPS - 1 - random.below(STEPS * 2 / 3)).collect();
    while steps.len() < STEPS {
        if restarts.contains(&steps.len()) {
            let step = Step { connection: 0, branch: 0, action: Move::Restart };
            model.apply(step, State::Unknown);
            steps.push(step);
            continue;
        }
        let legal = random.below(100) >= shape.illegal_percent;
        for _ in 0..200 {
            let (connection, branch) =
                (random.below(shape.connections), random.below(shape.branches));
            let step = Step { connection, branch, action: moves[random.below(moves.len())] };
            // A move that is always legal would crowd out those that need the right branch.
            let common = matches!(step.action, Move::Close | Move::WriteLocally);
            if common && random.below(3) > 0 {
                continue;
            }
            if let Some(rule) = model.rule(step).filter(|rule| rule.legal == legal) {
                model.apply(step, rule.next);
                steps.push(step);
                break;
            }
        }
    }
    steps
}

fn explore(t: &Context, shape: Shape, least: usize, most: usize) -> Check {
    let mut random = Random(t.options.seed);
    for round in t.rounds(least, most) {
        let steps = generate(t, &mut random, shape);
        let run = Run::of(t, shape, &steps);
        if run.verdict.has_failed() {
            let shortest = shrink(t, shape, steps, run).verdict;
            t.calls.take();
            t.record(format!("(shrunk from sequence {} of seed {})", round + 1, t.options.seed));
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
    fn of(t: &Context, shape: Shape, steps: &[Step]) -> Self {
        let context = Context::new(t.driver.clone(), t.capabilities.clone(), t.options.clone());
        let verdict = context.run(|context| play(context, steps, shape.joinable, shape.legal_only));
        Self { verdict, hung_or_panicked: context.hung_or_panicked.get() }
    }
}

/// Leaves out ever shorter stretches of steps, for as long as the sequence still fails. A hang ends
/// the search, since each replay would wait it out, and so does the end of the patience.
fn shrink(t: &Context, shape: Shape, mut steps: Vec<Step>, mut failure: Run) -> Run {
    let (mut width, mut at, mut shrank) = (steps.len() / 2, 0, false);
    let began = Instant::now();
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
        if width == 0 || failure.hung_or_panicked || began.elapsed() > t.options.patience {
            break;
        }
        let mut shorter = steps.clone();
        shorter.drain(at..steps.len().min(at + width));
        let run = Run::of(t, shape, &shorter);
        if run.verdict.has_failed() {
            (steps, failure, shrank) = (shorter, run, true);
        } else {
            at += if width > 4 { width } else { 1 };
        }
    }
    failure
}
