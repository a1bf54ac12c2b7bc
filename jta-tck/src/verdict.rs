//! How the body of a case ends early.

use std::fmt::{Debug, Display};

use crate::{Case, CaseReport, Failure, Outcome, Warning};

/// The most calls that a failure shows: the latest ones.
const MAX_CALLS_SHOWN: usize = 200;

#[derive(Debug, Clone)]
pub(crate) enum Stop {
    Skip(String),
    /// Without a clause of its own, a failure rests on that of its case.
    Fail {
        expected: String,
        got: String,
        clause: Option<&'static str>,
    },
}

pub(crate) type Check<T = ()> = Result<T, Stop>;

pub(crate) fn skip<T>(reason: impl Display) -> Check<T> {
    Err(Stop::Skip(reason.to_string()))
}

pub(crate) fn fail<T>(expected: impl Display, got: impl Display) -> Check<T> {
    Err(Stop::Fail { expected: expected.to_string(), got: got.to_string(), clause: None })
}

pub(crate) fn ensure(holds: bool, expected: impl Display, got: impl Display) -> Check {
    if holds { Ok(()) } else { fail(expected, got) }
}

pub(crate) fn equal<T: PartialEq<U> + Debug, U: Debug>(what: &str, got: T, expected: U) -> Check {
    ensure(got == expected, format_args!("{what} is {expected:?}"), format_args!("{got:?}"))
}

/// Names the clause that a check rests on, where that is not the clause of its case.
pub(crate) trait Cite {
    /// The innermost citation stays.
    fn citing(self, clause: &'static str) -> Self;
}

impl<T> Cite for Check<T> {
    fn citing(mut self, cited: &'static str) -> Self {
        if let Err(Stop::Fail { clause, .. }) = &mut self {
            clause.get_or_insert(cited);
        }
        self
    }
}

/// What the body of a case found.
pub(crate) struct Verdict {
    pub(crate) result: Check,
    pub(crate) calls: Vec<String>,
    pub(crate) warnings: Vec<Warning>,
}

impl Verdict {
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.result, Err(Stop::Fail { .. }))
    }

    pub(crate) fn report(self, case: Case) -> CaseReport {
        let outcome = outcome(self.result.citing(case.clause), self.calls);
        CaseReport { case, outcome, warnings: self.warnings }
    }
}

fn outcome(result: Check, mut calls: Vec<String>) -> Outcome {
    match result {
        Ok(()) => Outcome::Passed,
        Err(Stop::Skip(reason)) => Outcome::Skipped(reason),
        Err(Stop::Fail { expected, got, clause }) => {
            if calls.len() > MAX_CALLS_SHOWN {
                let hidden = calls.len() - MAX_CALLS_SHOWN;
                calls.splice(..hidden, [format!("({hidden} earlier calls)")]);
            }
            Outcome::Failed(Failure { expected, got, calls, clause: clause.unwrap_or_default() })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failure_shows_the_last_200_calls_and_counts_the_rest() {
        for (made, first) in [(200, "0"), (201, "(1 earlier calls)")] {
            let calls = (0..made).map(|call: usize| call.to_string()).collect();
            let Outcome::Failed(Failure { calls, .. }) = outcome(fail("", ""), calls) else {
                panic!()
            };
            assert_eq!((calls[0].as_str(), calls.last()), (first, Some(&(made - 1).to_string())));
            assert_eq!(calls[calls.len() - 200], (made - 200).to_string());
        }
    }
}
