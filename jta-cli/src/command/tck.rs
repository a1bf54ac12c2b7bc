//! `jta tck`.

use jta_tck::Options;

use crate::arguments::Tck;
use crate::failure::{Failure, Result};
use crate::fixture;
use crate::output::{Report, progress};
use crate::resource::Resource;
use crate::setup::Setup;

pub(super) fn run(file: Setup, options: &Tck) -> Result<Report> {
    let driver = file.driver.clone();
    let configured = file.with_last_resource(None)?.resources;
    let mut resource = match (&options.resource, configured.as_slice()) {
        (Some(text), _) => match configured.iter().find(|known| known.name == text.trim()) {
            Some(known) => known.clone(),
            None => Resource::from_argument(text, false, &driver)?,
        },
        (None, [only]) => only.clone(),
        (None, _) => return Err(Failure::usage("name one resource, with --resource")),
    };
    driver.apply(std::slice::from_mut(&mut resource))?;
    let selects = |text: &String| {
        jta_tck::ResourceSuite::cases().iter().any(|case| case.id().contains(text.as_str()))
    };
    if !options.only.iter().all(selects) {
        return Err(Failure::usage("--only takes text that occurs in the id of a case"));
    }

    let suite = fixture::suite(&resource).map_err(Failure::trouble)?;
    let settings = Options::new().seed(options.seed).threads(options.threads);
    progress("running the resource suite");
    let report = suite.run_with(&options.only.iter().fold(settings, |all, text| all.only(text)));
    progress("");
    Ok(Report {
        ok: report.is_success(),
        lines: report.to_string().lines().map(str::to_owned).collect(),
        json: serde_json::from_str(&report.to_json()).map_err(Failure::trouble)?,
    })
}
