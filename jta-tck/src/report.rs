use std::fmt::{self, Write};

/// One check of a suite.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Case {
    pub(crate) id: &'static str,
    pub(crate) clause: &'static str,
}

impl Case {
    /// The name of the case and of its `#[test]`. No other case in any suite has it, and it never
    /// changes.
    pub fn id(&self) -> &'static str {
        self.id
    }

    /// What demands the behaviour: a section of JTA 1.1 such as `3.4.4`, an entry of its chapter 5
    /// such as `XAResource.prepare`, or a contract of ours such as `jta-xa interrupt`.
    pub fn clause(&self) -> &'static str {
        self.clause
    }
}

/// How a case ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// The behaviour was seen.
    Passed,
    /// The case does not apply, for this reason.
    Skipped(String),
    /// The answer was wrong, or there was a panic or a hang.
    Failed(Failure),
}

/// What went wrong in a case.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// What should have happened.
    pub expected: String,
    /// What happened.
    pub got: String,
    /// The calls that led there, with their answers: the last 200, after a line that counts any
    /// others.
    pub calls: Vec<String>,
    /// The clause that the failed check rests on, in the form of [`Case::clause`]. A case that
    /// checks several things may cite another clause than its own.
    pub clause: &'static str,
}

/// An answer that the specification allows, where another would be safer or clearer. It fails no
/// case.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// What would be better.
    pub advice: String,
    /// What happened.
    pub got: String,
    /// The clause that leaves the choice, in the form of [`Case::clause`].
    pub clause: &'static str,
}

impl Warning {
    fn to_json(&self) -> String {
        let (advice, got) = (JsonString(&self.advice), JsonString(&self.got));
        format!(r#"{{"advice":{advice},"got":{got},"clause":{}}}"#, JsonString(self.clause))
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (advice, got) = (Printable(&self.advice), Printable(&self.got));
        write!(f, "it is better if {advice}; got {got} [{}]", self.clause)
    }
}

/// A case and its outcome. It displays as one line, followed by the calls if it failed, and by
/// any warnings.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CaseReport {
    /// The case that ran.
    pub case: Case,
    /// How it ended.
    pub outcome: Outcome,
    /// The advice that the code under test did not follow.
    pub warnings: Vec<Warning>,
}

/// Text from the code under test, with anything that a terminal would interpret spelled out.
struct Printable<'a>(&'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c.is_control() {
            true => c.escape_default().fmt(f),
            false => f.write_char(c),
        })
    }
}

struct JsonString<'a>(&'a str);

impl fmt::Display for JsonString<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        self.0.chars().try_for_each(|c| match c {
            '"' | '\\' => write!(f, "\\{c}"),
            _ if c.is_control() => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })?;
        f.write_char('"')
    }
}

impl CaseReport {
    fn to_json(&self) -> String {
        let mut outcome = match &self.outcome {
            Outcome::Passed => r#""passed""#.to_owned(),
            Outcome::Skipped(reason) => format!(r#""skipped","reason":{}"#, JsonString(reason)),
            Outcome::Failed(Failure { expected, got, calls, clause }) => {
                let calls: Vec<_> = calls.iter().map(|call| JsonString(call).to_string()).collect();
                let (expected, got, calls) =
                    (JsonString(expected), JsonString(got), calls.join(","));
                let failure = format!(r#""expected":{expected},"got":{got},"calls":[{calls}]"#);
                format!(r#""failed",{failure},"violates":{}"#, JsonString(clause))
            }
        };
        if !self.warnings.is_empty() {
            let warnings: Vec<_> = self.warnings.iter().map(Warning::to_json).collect();
            outcome += &format!(r#","warnings":[{}]"#, warnings.join(","));
        }
        let (id, clause) = (JsonString(self.case.id), JsonString(self.case.clause));
        format!(r#"{{"id":{id},"clause":{clause},"outcome":{outcome}}}"#)
    }
}

impl fmt::Display for CaseReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Case { id, clause } = self.case;
        match &self.outcome {
            Outcome::Passed => write!(f, "passed   {id} [{clause}]"),
            Outcome::Skipped(reason) => {
                write!(f, "skipped  {id} [{clause}]: {}", Printable(reason))
            }
            Outcome::Failed(Failure { expected, got, calls, clause: violated }) => {
                write!(f, "FAILED   {id} [{clause}]")?;
                calls.iter().try_for_each(|call| write!(f, "\n    | {}", Printable(call)))?;
                write!(
                    f,
                    "\n    expected: {}\n    got:      {}\n    violates: {violated}",
                    Printable(expected),
                    Printable(got)
                )
            }
        }?;
        self.warnings.iter().try_for_each(|warning| write!(f, "\n    warning:  {warning}"))
    }
}

/// The outcome of each case of a run. It displays as one entry per case, and then the line
/// `N passed, N failed, N skipped`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use = "a failed case shows only in the report"]
pub struct Report {
    pub(crate) suite: &'static str,
    pub(crate) cases: Vec<CaseReport>,
}

impl Report {
    /// Each case that ran, in the suite's order.
    pub fn cases(&self) -> &[CaseReport] {
        &self.cases
    }

    /// The outcome of the case with this id, if it ran.
    pub fn outcome(&self, id: &str) -> Option<&Outcome> {
        self.cases.iter().find(|report| report.case.id == id).map(|report| &report.outcome)
    }

    fn count(&self, kind: impl Fn(&Outcome) -> bool) -> usize {
        self.cases.iter().filter(|report| kind(&report.outcome)).count()
    }

    /// How many cases passed.
    pub fn passed(&self) -> usize {
        self.count(|outcome| matches!(outcome, Outcome::Passed))
    }

    /// How many cases failed.
    pub fn failed(&self) -> usize {
        self.count(|outcome| matches!(outcome, Outcome::Failed(_)))
    }

    /// How many cases did not apply.
    pub fn skipped(&self) -> usize {
        self.count(|outcome| matches!(outcome, Outcome::Skipped(_)))
    }

    /// How many cases have a [`Warning`], whatever their outcome.
    pub fn warned(&self) -> usize {
        self.cases.iter().filter(|report| !report.warnings.is_empty()).count()
    }

    /// Whether some case passed and none failed.
    pub fn is_success(&self) -> bool {
        self.failed() == 0 && self.passed() > 0
    }

    /// The report as one line of JSON.
    ///
    /// ```json
    /// {"suite": "resource", "passed": 1, "failed": 1, "skipped": 1, "cases": [
    ///   {"id": "…", "clause": "…", "outcome": "passed"},
    ///   {"id": "…", "clause": "…", "outcome": "failed", "expected": "…", "got": "…", "calls": ["…"],
    ///    "violates": "…"},
    ///   {"id": "…", "clause": "…", "outcome": "skipped", "reason": "…"}]}
    /// ```
    ///
    /// A case with warnings also has `"warnings": [{"advice": "…", "got": "…", "clause": "…"}]`.
    pub fn to_json(&self) -> String {
        let cases: Vec<_> = self.cases.iter().map(CaseReport::to_json).collect();
        format!(
            r#"{{"suite":{},"passed":{},"failed":{},"skipped":{},"cases":[{}]}}"#,
            JsonString(self.suite),
            self.passed(),
            self.failed(),
            self.skipped(),
            cases.join(",")
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cases.iter().try_for_each(|case| writeln!(f, "{case}"))?;
        write!(f, "{} passed, {} failed, {} skipped", self.passed(), self.failed(), self.skipped())
    }
}
