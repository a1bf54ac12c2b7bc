//! `jta check`.

use jta_log_postgres::PgLog;
use jta_xa::XaResult;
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
    let verdicts = each(resources, identity_if_fit);
    for (Resource { name, address, last_resource }, verdict) in resources.iter().zip(&verdicts) {
        let role = if *last_resource { "as a last resource" } else { "for two-phase commit" };
        lines.push(match verdict {
            Ok(identity) => format!("{name}: fit {role} ({identity})"),
            Err(error) => format!("{name}: NOT FIT: {error}"),
        });
        entries.push(json!({
            "name": name,
            "kind": address.kind(),
            "last_resource": last_resource,
            "fit": verdict.is_ok(),
            "identity": verdict.as_ref().ok(),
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

fn identity_if_fit(resource: &Resource) -> XaResult<String> {
    let (_, source) = resource.for_inspection();
    source.check_resource()?;
    Ok(source.open_resource()?.info().identity().to_owned())
}
