//! The text of docs/verdicts.md.

use std::collections::BTreeSet;

use crate::report::{Finding, Report};
use crate::subjects::{Defect, Subject};

const INTRODUCTION: &str = "\
# Verdicts

What the [resource suite](write-a-resource-manager.md#5-run-the-suite) finds in Debian 12's JDBC drivers and in
Berkeley DB. `scripts/verdicts` makes this page, and keeps the whole reports in `target/verdicts`.

A [plain program](../dev/server-tests/plain) that uses none of our code confirms each defect, and the trace below is
that program's output. The script fails if a case fails and no such program confirms why.

The suite tests what an application gets: a driver through [the JDBC bridge](jdbc.md), and Berkeley DB through
[the adapter for C switches](xa-switch.md). Both keep the XA state rules themselves, and make up for some defects.
One run gives the suite Derby's driver alone, as a check of the suite. Every run crashes its database. H2 and HSQLDB
run without their write delay, and HSQLDB with MVCC.

| Resource | Passed | Failed | Skipped | Verdict |
|---|---|---|---|---|
";

pub(crate) struct Verdict<'a> {
    pub(crate) subject: &'a Subject,
    pub(crate) report: Report,
    /// What each defect's plain program printed.
    pub(crate) traces: Vec<String>,
}

pub(crate) fn write(verdicts: &[Verdict<'_>]) -> String {
    let mut page = INTRODUCTION.to_owned();
    for Verdict { subject, report, .. } in verdicts {
        let Subject { title, verdict, .. } = subject;
        let anchor: String = (title.to_lowercase().replace(' ', "-").chars())
            .filter(|c| c.is_alphanumeric() || *c == '-')
            .collect();
        let (passed, failed, skipped) = (report.passed, report.findings.len(), report.skipped);
        page +=
            &format!("| [{title}](#{anchor}) | {passed} | {failed} | {skipped} | {verdict} |\n");
    }
    for Verdict { subject, report, traces } in verdicts {
        page += &format!("\n## {}\n", subject.title);
        if subject.defects.is_empty() {
            page += "\nNo case fails.\n";
        }
        for (defect, trace) in subject.defects.iter().zip(traces) {
            let explains = |finding: &&Finding| {
                subject.explanation(finding).is_some_and(|found| found.program == defect.program)
            };
            page += &section(
                defect,
                trace,
                &report.findings.iter().filter(explains).collect::<Vec<_>>(),
            );
        }
    }
    page
}

fn section(defect: &Defect, trace: &str, findings: &[&Finding]) -> String {
    let Defect { title, consequence, program, .. } = defect;
    let mut text =
        format!("\n### {title}\n\n{consequence}\n\n`{program}` prints:\n\n```text\n{trace}```\n");
    if !findings.is_empty() {
        let clauses: BTreeSet<_> = findings.iter().map(|finding| finding.clause.as_str()).collect();
        let clauses = Vec::from_iter(clauses).join(", ");
        let count = match findings.len() {
            1 => "1 case fails".to_owned(),
            count => format!("{count} cases fail"),
        };
        text += &format!("\n<details><summary>{count}, under {clauses}</summary>\n\n");
        text.extend(findings.iter().map(|finding| format!("- `{}`\n", finding.case)));
        text += "\n</details>\n";
    }
    text
}
