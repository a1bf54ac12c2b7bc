//! Makes the page of verdicts. `scripts/verdicts` runs it:
//!
//! ```text
//! verdicts REPORTS PAGE
//! ```
//!
//! It runs the resource suite on each JDBC database whose report is not in the folder `REPORTS`.

mod database;
mod page;
mod plain;
mod report;
mod subjects;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;

use database::Database;
use page::Verdict;
use plain::Programs;
use report::Report;
use subjects::{SUBJECTS, Subject};

fn main() -> ExitCode {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(Into::into).collect();
    let [reports, page] = arguments.as_slice() else {
        eprintln!("usage: verdicts REPORTS PAGE");
        return ExitCode::from(2);
    };
    match verdicts(reports) {
        Ok(verdicts) => {
            fs::write(page, page::write(&verdicts)).expect("write the page");
            println!("Every failure is confirmed, and {} is written.", page.display());
            ExitCode::SUCCESS
        }
        Err(problems) => {
            problems.iter().for_each(|problem| eprintln!("error: {problem}"));
            ExitCode::FAILURE
        }
    }
}

/// The subjects run side by side, since each mostly waits for a lock or a restart.
fn verdicts(reports: &Path) -> Result<Vec<Verdict<'static>>, Vec<String>> {
    let programs = Programs::compile();
    let results: Vec<_> = thread::scope(|scope| {
        let judge = |subject| {
            scope.spawn({
                let programs = &programs;
                move || verdict(subject, reports, programs)
            })
        };
        let threads: Vec<_> = SUBJECTS.iter().map(judge).collect();
        threads.into_iter().map(|thread| thread.join().expect("judge a subject")).collect()
    });
    let problems: Vec<_> = results.iter().filter_map(|result| result.as_ref().err()).collect();
    if !problems.is_empty() {
        return Err(problems.into_iter().flatten().cloned().collect());
    }
    results.into_iter().collect()
}

fn verdict<'a>(
    subject: &'a Subject,
    reports: &Path,
    programs: &Programs,
) -> Result<Verdict<'a>, Vec<String>> {
    let (name, mut traces, mut problems) = (subject.name, Vec::new(), Vec::new());
    for program in subject.defects.iter().map(|defect| defect.program) {
        match programs.confirm(subject.product, program) {
            Ok(trace) => traces.push(trace),
            Err(output) => problems.push(format!("{name}: {program} sees no defect\n{output}")),
        }
    }
    let report = report(subject, reports).map_err(|problem| vec![problem])?;
    let unexplained = report.findings.iter().filter(|found| subject.explanation(found).is_none());
    problems.extend(unexplained.map(|found| {
        format!("{name}: no plain program confirms {}\n{}", found.case, found.text())
    }));
    println!("{}: {} cases fail", subject.title, report.findings.len());
    if problems.is_empty() { Ok(Verdict { subject, report, traces }) } else { Err(problems) }
}

fn report(subject: &Subject, reports: &Path) -> Result<Report, String> {
    let path = reports.join(subject.name).with_extension("txt");
    if let Some(product) = subject.product.filter(|_| !path.exists()) {
        let report = Database::start(product).judge(subject.driver_alone);
        fs::write(&path, report + "\n").expect("keep the report");
    }
    let text = fs::read_to_string(&path).map_err(|error| error.to_string());
    text.and_then(|text| Report::parse(&text)).map_err(|why| format!("{}: {why}", path.display()))
}
