//! `jta recover`.

use std::time::Duration;

use jta_tm::Manager;

use crate::failure::Result;
use crate::output::{Report, counted};
use crate::recovery::{Awaited, Recoverer};
use crate::resource::Resource;
use crate::setup::Setup;
use crate::view::View;

pub(super) fn run(setup: &Setup, wait: Duration) -> Result<Report> {
    let (log, resources) = (setup.log()?, setup.resources()?);
    let sources = resources.iter().map(Resource::for_recovery).collect();
    let recoverer = Recoverer::open(log, sources, Manager::builder())?;
    let mut left = recoverer.finish(wait, Awaited::Every);
    let recovered = recoverer.manager.stats().recovered as usize;
    left.problems.extend(recoverer.close());

    let ok = left.is_empty() && left.problems.is_empty();
    let rest = match left.unfinished().len() {
        0 if ok => "nothing of this log is left".to_owned(),
        0 => "more may be left".to_owned(),
        count => format!("{} left", counted(count, "transaction is", "transactions are")),
    };
    let verdict = format!("finished {}; {rest}", counted(recovered, "branch", "branches"));
    let mut report = View::of(&left).report(ok, verdict);
    report.json["recovered"] = recovered.into();
    Ok(report)
}
