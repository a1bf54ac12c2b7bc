//! Reads a report of the resource suite from its printed form, which is all that the test of
//! Berkeley DB hands over.

/// A case that failed.
#[derive(Debug, Default)]
pub(crate) struct Finding {
    pub(crate) case: String,
    pub(crate) calls: Vec<String>,
    pub(crate) expected: String,
    pub(crate) got: String,
    pub(crate) clause: String,
}

#[derive(Debug)]
pub(crate) struct Report {
    pub(crate) passed: usize,
    pub(crate) skipped: usize,
    pub(crate) findings: Vec<Finding>,
}

impl Report {
    /// Several reports in one text are added up.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (mut findings, mut counts) = (Vec::<Finding>::new(), [0; 3]);
        for line in text.lines() {
            if let Some(rest) = line.strip_prefix("FAILED   ") {
                let case = rest.split(' ').next().unwrap_or_default().to_owned();
                findings.push(Finding { case, ..Finding::default() });
            } else if let [passed, "passed,", failed, "failed,", skipped, "skipped"] =
                line.split(' ').collect::<Vec<_>>()[..]
            {
                for (count, text) in counts.iter_mut().zip([passed, failed, skipped]) {
                    *count += text.parse::<usize>().map_err(|error| error.to_string())?;
                }
            } else if let (Some(finding), Some((key, value))) =
                (findings.last_mut(), line.trim_start().split_once(' '))
            {
                let value = value.trim_start().to_owned();
                match key {
                    "|" => finding.calls.push(value),
                    "expected:" => finding.expected = value,
                    "got:" => finding.got = value,
                    "violates:" => finding.clause = value,
                    _ => {}
                }
            }
        }
        match counts {
            [passed, failed, skipped] if failed == findings.len() && passed > 0 => {
                Ok(Self { passed, skipped, findings })
            }
            _ => Err("it is no whole report of the suite".to_owned()),
        }
    }
}

impl Finding {
    /// The calls, and then what was expected and what came.
    pub(crate) fn text(&self) -> String {
        format!("{}\nexpected: {}\ngot: {}\n", self.calls.join("\n"), self.expected, self.got)
    }

    /// Whether the text has all parts of `pattern` in their order. `…` stands between them.
    pub(crate) fn matches(&self, pattern: &str) -> bool {
        let text = self.text();
        let found = |rest: &str, part: &str| Some(rest.find(part)? + part.len());
        pattern.split('…').try_fold(0, |at, part| Some(at + found(&text[at..], part)?)).is_some()
    }
}
