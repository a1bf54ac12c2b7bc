//! `jta resolve`.

use jta_log::{Contents, Serial};
use jta_tm::{Manager, Resolution, resolve_branches};
use jta_xa::TransactionId;

use crate::arguments::Resolve;
use crate::failure::{Failure, Result};
use crate::log::LogAddress;
use crate::output::{Report, counted};
use crate::recovery::Recoverer;
use crate::resource::{Address, Named, Resource};
use crate::setup::Setup;
use crate::survey::{Problem, Survey};
use crate::view::View;

pub(super) fn run(setup: &Setup, options: &Resolve) -> Result<Report> {
    let (id, force) = (&options.subject.id, options.force);
    let (resolution, word, done) = match (options.decision.commit, options.decision.rollback) {
        (true, _) => (Resolution::Commit, "commit", "committed"),
        (_, true) => (Resolution::Rollback, "rollback", "rolled back"),
        _ => (Resolution::Forget, "forget", "forgotten"),
    };
    let mut resources: Vec<_> = setup.resources()?.iter().collect();
    // A message must not arrive before its row.
    resources.sort_by_key(|resource| matches!(resource.address, Address::ActiveMq(_)));
    let sources: Vec<_> = resources.into_iter().map(Resource::for_recovery).collect();

    let contents = setup.log.as_ref().map(LogAddress::inspect).transpose()?;
    let problems = match (&setup.log, contents.is_some_and(|contents| knows(&contents, id))) {
        (Some(log), true) => through_log(log, &sources, id, resolution, force)?,
        _ if force => without_log(&sources, id, resolution)?,
        (Some(_), _) => {
            return Err(Failure::trouble(
                "this log knows nothing of that transaction; ending its branches without their \
                 own log can split it, and needs --force",
            ));
        }
        (None, _) => {
            return Err(Failure::usage(
                "name the log with --log; if it is lost, ending the branches without it can split \
                 the transaction, and needs --force",
            ));
        }
    };

    let mut left = Survey::take(setup.log.as_ref(), &sources)?;
    left.retain(|other| other == id);
    left.problems.retain(|problem| !problems.contains(problem));
    left.problems.extend(problems);
    let ok = left.is_empty() && left.problems.is_empty();
    let verdict = match ok {
        true => format!("{id} is {done}; nothing of it is left"),
        false => {
            let branches = counted(left.branches.len(), "prepared branch", "prepared branches");
            format!("{id} is not finished; {branches} found")
        }
    };
    let mut report = View::of(&left).report(ok, verdict);
    report.json["id"] = id.to_string().into();
    report.json["resolution"] = word.into();
    Ok(report)
}

fn knows(contents: &Contents, id: &TransactionId) -> bool {
    let mut incarnations = contents.claimed.iter().chain(&contents.elsewhere);
    Serial::from_transaction_id(id).is_some_and(|serial| {
        serial.log == contents.log && incarnations.any(|known| *known == serial.incarnation)
    })
}

fn through_log(
    log: &LogAddress,
    sources: &[Named],
    id: &TransactionId,
    resolution: Resolution,
    force: bool,
) -> Result<Vec<Problem>> {
    // Recovery must not act before the operator has.
    let settings = Manager::builder().automatic_recovery(false);
    let recoverer = Recoverer::open(log, sources.to_vec(), settings)?;
    let resolved = recoverer.manager.resolve(id, resolution, force);
    let closing = recoverer.close();
    resolved
        .map_err(|e| Failure::trouble(e.to_string().replace("needs force", "needs --force")))?;
    Ok(closing.into_iter().collect())
}

fn without_log(
    sources: &[Named],
    id: &TransactionId,
    resolution: Resolution,
) -> Result<Vec<Problem>> {
    let mut ended = 0;
    let mut problems = Vec::new();
    for (name, source) in sources {
        match resolve_branches(&**source, id, resolution) {
            Ok(branches) => ended += branches.len(),
            Err(error) => problems.push(Problem::new(Some(name), error)),
        }
    }
    if ended == 0 && problems.is_empty() {
        return Err(Failure::trouble(format!("no resource lists a branch of {id}")));
    }
    Ok(problems)
}
