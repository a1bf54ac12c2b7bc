//! The commands that only look: `jta list`, `jta show` and `jta log verify`.

use std::time::SystemTime;

use jta_log::{BranchState, Decision, Record};
use jta_tm::Plan;
use jta_xa::{BoxError, Gate, TransactionId, XaConnection, XaDataSource};
use serde_json::json;

use crate::failure::{Failure, Result};
use crate::log::LogAddress;
use crate::output::{Report, counted};
use crate::resource::{Address, Resource};
use crate::setup::Setup;
use crate::survey::{Problem, Survey};
use crate::view::{Branch, View};

/// PostgreSQL's prepared transactions whose names are no XIDs, which a scan therefore leaves out.
const NOT_XIDS: &str = "SELECT gid, prepared FROM pg_catalog.pg_prepared_xacts \
    WHERE database = pg_catalog.current_database() AND gid !~ '^(0|-?[1-9][0-9]{0,9})\
    (_([A-Za-z0-9+/]{4})*([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?){2}$' \
    ORDER BY gid";

fn survey(setup: &Setup) -> Result<Survey> {
    if setup.log.is_none() && setup.resources.is_empty() {
        return Err(Failure::usage("name a log and resources, with --log, --resource or --config"));
    }
    let sources: Vec<_> = setup.resources.iter().map(Resource::for_inspection).collect();
    Ok(Survey::take(setup.log.as_ref(), &sources)?)
}

pub(super) fn list(setup: &Setup) -> Result<Report> {
    let survey = survey(setup)?;
    let mut view = View::of(&survey);
    for Resource { name, address, .. } in &setup.resources {
        if let (Address::Postgres(url), true) = (address, survey.scanned.contains(name)) {
            match not_xids(url) {
                Ok(found) => view.branches.extend(
                    found
                        .into_iter()
                        .map(|(id, since)| Branch::foreign(name, Err(id), Some(since))),
                ),
                Err(error) => view.problems.push(Problem::new(Some(name), error)),
            }
        }
    }
    view.branches.sort_by_key(|b| setup.resources.iter().position(|r| r.name == b.resource()));

    let stalled = survey.unfinished().iter().any(|serial| !survey.is_running(serial));
    let orphans = survey.log.is_none() && survey.branches.iter().any(|b| b.1.plan != Plan::Foreign);
    let unresolved = stalled || orphans || survey.records().iter().any(needs_someone);
    let verdict = format!(
        "{}, {}",
        match survey.log {
            Some(_) => counted(
                survey.unfinished().len(),
                "unfinished transaction",
                "unfinished transactions"
            ),
            None => "no log given".to_owned(),
        },
        counted(view.branches.len(), "prepared branch", "prepared branches"),
    );
    let ok = !unresolved && view.problems.is_empty();
    Ok(view.report(ok, verdict))
}

/// Whether even a running manager cannot finish it by itself.
fn needs_someone(record: &Record) -> bool {
    let damaged = record.branches.iter().any(|b| matches!(b.state, BranchState::Damaged(_)));
    damaged || record.by_operator || record.decision == Decision::InDoubt
}

fn not_xids(url: &str) -> Result<Vec<(String, SystemTime)>, BoxError> {
    let connection = jta_postgres::PgSource::new(url)?.connect()?;
    let rows = connection.client(Gate::open()).query(NOT_XIDS, &[])?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

pub(super) fn show(setup: &Setup, id: &TransactionId) -> Result<Report> {
    let mut survey = survey(setup)?;
    survey.retain(|other| other == id);
    let verdict = match (survey.is_empty(), survey.records()) {
        (true, _) => format!("no record and no prepared branch of {id} was found"),
        (false, []) => "the log has no record of it".to_owned(),
        (false, _) => counted(survey.branches.len(), "prepared branch", "prepared branches"),
    };
    Ok(View::of(&survey).report(!survey.is_empty() && survey.problems.is_empty(), verdict))
}

pub(super) fn verify(log: &LogAddress) -> Result<Report> {
    let contents = log.verify()?;
    let (id, records) = (contents.log.to_string(), contents.records.len());
    let unfinished = counted(records, "unfinished transaction", "unfinished transactions");
    Ok(Report {
        ok: true,
        lines: vec![format!("log {id} is intact, with {unfinished}")],
        json: json!({ "log": id, "records": records, "in_use": !contents.elsewhere.is_empty() }),
    })
}
