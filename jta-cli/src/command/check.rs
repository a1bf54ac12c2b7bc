//! `jta check`.

use jta_log_postgres::PgLog;
use jta_xa::{XaCode, XaError, XaResult};
use serde_json::json;

use crate::failure::Result;
use crate::log::LogAddress;
use crate::output::Report;
use crate::resource::Resource;
use crate::setup::Setup;
use crate::survey::each;

pub(super) fn run(setup: &Setup) -> Result<Report> {
    let resources = setup.resources()?;
    let (mut lines, mut entries) = (Vec::new(), Vec::new());
    let verdicts = each(resources, examine);
    for (Resource { name, address, last_resource }, verdict) in resources.iter().zip(&verdicts) {
        let role = if *last_resource { "as a last resource" } else { "for two-phase commit" };
        lines.push(match verdict {
            Ok((identity, _)) => format!("{name}: fit {role} ({identity})"),
            Err(error) => format!("{name}: NOT FIT: {error}"),
        });
        let hidden = verdict.as_ref().ok().and_then(|(_, hidden)| hidden.as_ref());
        lines.extend(hidden.map(|error| {
            format!("{name}: only the timeout ends a deadlock with another resource: {error}")
        }));
        entries.push(json!({
            "name": name,
            "kind": address.kind(),
            "last_resource": last_resource,
            "fit": verdict.is_ok(),
            "identity": verdict.as_ref().ok().map(|(identity, _)| identity),
            "deadlock_detection_problem": hidden.map(ToString::to_string),
            "problem": verdict.as_ref().err().map(ToString::to_string),
        }));
    }
    let mut report = Report {
        ok: verdicts.iter().all(Result::is_ok),
        lines,
        json: json!({ "resources": entries }),
    };
    if let Some(LogAddress::Shared { url, .. }) = &setup.log {
        let problem = log_problem(url);
        report.ok &= problem.is_none();
        report.lines.push(match &problem {
            None => "the log: fit".to_owned(),
            Some(problem) => format!("the log: NOT FIT: {problem}"),
        });
        report.json["log"] = json!({ "fit": problem.is_none(), "problem": problem });
    }
    Ok(report)
}

/// Why the server of a shared log could lose a decision, or why that is not known.
fn log_problem(url: &str) -> Option<String> {
    match PgLog::builder().durability_problems(url) {
        Ok(problems) => (!problems.is_empty()).then(|| problems.join("; ")),
        Err(error) => Some(error.to_string()),
    }
}

/// The identity of a resource that is fit, and why it does not list its lock waits, if it does not.
fn examine(resource: &Resource) -> XaResult<(String, Option<XaError>)> {
    let (_, source) = resource.for_inspection();
    source.check_resource()?;
    let connection = source.open_resource()?;
    let hidden = connection.lock_waits().err().filter(|error| error.code() != XaCode::RETRY);
    Ok((connection.info().identity().to_owned(), hidden))
}
