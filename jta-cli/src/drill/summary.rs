//! The drill's report.

use std::time::Duration;

use serde_json::json;

use super::audit::Audit;
use super::tally::Counts;
use super::workload::DrillConfig;
use crate::output::{Report, counted};
use crate::survey::{Problem, Survey};
use crate::view::View;

pub(super) struct Summary<'a> {
    pub(super) config: &'a DrillConfig,
    pub(super) worked: Duration,
    pub(super) kills: u32,
    pub(super) counts: Counts,
    /// What recovery could not finish.
    pub(super) left: Survey,
    /// `None` if a resource could not be read.
    pub(super) audit: Option<Audit>,
    pub(super) problems: Vec<Problem>,
}

impl Summary<'_> {
    pub(super) fn report(self) -> Report {
        let Self { config, worked, kills, counts, mut left, audit, problems } = self;
        let (committed, seconds) = (counts.acknowledged.len(), worked.as_secs_f64());
        left.problems.extend(problems);
        if committed == 0 {
            left.problems.push(Problem::new(None, "nothing committed, so nothing is proven"));
        }
        let resources: Vec<_> = config
            .resources
            .iter()
            .map(|resource| {
                let role = if resource.last_resource { ", last resource" } else { "" };
                format!("{} ({}{role})", resource.name, resource.address.kind())
            })
            .collect();
        let (one, many) =
            if config.asynchronous { ("task", "tasks") } else { ("thread", "threads") };

        let mut lines = vec![
            format!("drill {} on {}", config.run, resources.join(", ")),
            format!(
                "{} for {seconds:.1} s, with {}",
                counted(config.threads, one, many),
                counted(kills as usize, "kill", "kills"),
            ),
            format!("{committed:>9} committed, {:.0} a second", committed as f64 / seconds),
        ];
        for (kind, failures) in &counts.failures {
            lines.push(format!(
                "{:>9} {}, first: {}",
                failures.count,
                kind.label(),
                failures.first
            ));
        }
        let readings = (config.readers > 0).then_some(&counts.readings);
        if let Some(readings) = readings {
            lines.extend(readings.lines());
            left.problems.extend(readings.problem().map(|problem| Problem::new(None, problem)));
        }
        lines.push("after recovery".to_owned());
        if let Some(audit) = &audit {
            lines.extend([
                format!("{:>9} ids in every resource", audit.complete),
                format!("{:>9} split", audit.split),
                format!("{:>9} acknowledged but lost", audit.lost),
                format!("{:>9} reported as rolled back but stored", audit.undead),
                format!("{:>9} with amounts that do not sum to zero", audit.unbalanced),
            ]);
        }
        lines.push(format!("{:>9} branches left prepared", left.branches.len()));
        lines.extend(audit.iter().flat_map(|audit| &audit.examples).map(|e| format!("fault: {e}")));

        let ok =
            audit.as_ref().is_some_and(Audit::holds) && left.is_empty() && left.problems.is_empty();
        let verdict = if ok { "the audit holds" } else { "THE AUDIT FAILS" };
        let mut report = View::of(&left).report(ok, verdict.to_owned());
        report.lines.splice(..0, lines);
        report.json["run"] = json!(config.run);
        report.json["seconds"] = json!(seconds);
        report.json["kills"] = json!(kills);
        report.json["committed"] = json!(committed);
        report.json["failed"] = json!(counts.failures);
        report.json["readers"] = json!(readings);
        report.json["audit"] = json!(audit);
        report
    }
}
