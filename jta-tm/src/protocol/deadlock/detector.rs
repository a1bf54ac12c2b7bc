//! Joins the instances' reports, look after look.
//!
//! Edges are seen at different moments, so a cycle in one look proves nothing. It does if there is a
//! moment before which each of its edges was seen, and after which each was seen again: all of them
//! existed at that moment. The moments here are those at which this instance read the others'
//! reports, each known by the number of its look. No clocks are compared.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use jta_log::Serial;

use super::graph::{Edge, Graph, Node, Rank, Reason, Stage};
use super::report::Report;
use super::survey::{ServerCycles, Survey};

/// An edge is remembered through this many looks that miss it, as when a server does not answer.
const MEMORY: u64 = 8;
/// The most steps of a cycle that an error spells out.
const SHOWN_STEPS: usize = 16;

/// One of this instance's transactions, which must roll back.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Victim {
    pub(crate) serial: Serial,
    /// The stage in which it was chosen.
    pub(crate) stage: Stage,
    /// The first resource in which somebody on the cycle waits.
    pub(crate) resource: Option<Arc<str>>,
    pub(crate) cycle: String,
    /// Another try would meet the same deadlock, for the caller itself holds what it wants.
    pub(crate) recurs: bool,
    /// The transactions that it has set aside, and whose next try may succeed instead.
    pub(crate) worth_retrying: Vec<Serial>,
}

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    pub(crate) victims: Vec<Victim>,
    /// There seems to be a deadlock, here or elsewhere, so the next look should come soon.
    pub(crate) suspicious: bool,
}

/// The first and the latest look of this instance in which something was seen.
#[derive(Clone, Copy)]
struct Seen {
    first: u64,
    latest: u64,
}

#[derive(Default)]
pub(crate) struct Detector {
    source: u64,
    look: u64,
    /// The latest look whose report the others can read.
    shown: u64,
    server_cycles: ServerCycles,
    /// By source.
    edges: BTreeMap<(u64, Edge), Seen>,
    /// The latest look in which each report of another instance was read, by source and number.
    read: BTreeMap<(u64, u64), u64>,
}

impl Detector {
    /// `source` tells this instance from the others on its log.
    pub(crate) fn new(source: u64) -> Self {
        Self { source, ..Self::default() }
    }

    /// Takes a look that began after the last [`judge`](Self::judge).
    pub(crate) fn report(&mut self, survey: Survey, now: Duration) -> Report {
        self.look += 1;
        let locks = self.server_cycles.sift(&survey.answers, now);
        let (edges, ranks) = survey.into_graph(locks);
        Report { source: self.source, number: self.look, follows: self.shown, ranks, edges }
    }

    /// Takes the reports that were read after `own` was shown, or `None` if that failed.
    pub(crate) fn judge(&mut self, own: &Report, others: Option<Vec<Report>>) -> Verdict {
        if others.is_some() {
            self.shown = own.number;
        }
        let others: Vec<_> = others.iter().flatten().filter(|it| it.source != own.source).collect();
        let reports = || std::iter::once(own).chain(others.iter().copied());
        // A session's own instance reports its waits, as those of its transaction.
        let claims = reports().flat_map(|it| &it.edges).filter(|it| it.reason == Reason::Session);
        let claimed: BTreeSet<_> = claims.map(|claim| claim.waiter).collect();

        // With each edge, the first and the last moment at which it is known to have existed.
        let (look, mut edges, mut moments) = (self.look, Vec::new(), BTreeSet::new());
        for report in reports() {
            let until = self.moment_before(report);
            moments.insert(until);
            for edge in &report.edges {
                if edge.reason == Reason::Session || !claimed.contains(&edge.waiter) {
                    let seen = self.edges.entry((report.source, edge.clone()));
                    let seen = seen.or_insert(Seen { first: look, latest: look });
                    seen.latest = look;
                    edges.push((edge, seen.first..=until));
                }
            }
        }
        self.read.extend(others.iter().map(|report| ((report.source, report.number), look)));
        self.edges.retain(|_, seen| seen.latest + MEMORY >= look);
        self.read.retain(|_, latest| *latest + 4 * MEMORY >= look);

        // The choice is made on all edges, as every instance makes it, and only then proven.
        let graph = Graph::new(edges.iter().map(|(edge, _)| *edge));
        let ranks = reports().flat_map(|report| &report.ranks).copied().collect();
        let mut verdict = Verdict::default();
        graph.choose_victims(ranks, |rank, present| {
            verdict.suspicious = true;
            let start = Node::Transaction(rank.serial);
            let proof = |moment| graph.cycle(start, present, |at| edges[at].1.contains(moment));
            if own.ranks.contains(&rank)
                && let Some(cycle) = moments.iter().find_map(proof)
            {
                let cycle: Vec<_> =
                    cycle.into_iter().map(|(at, next)| (edges[at].0, next)).collect();
                verdict.victims.push(victim(rank, &cycle, own));
            }
        });
        verdict
    }

    /// The latest moment that is known to precede the look of `report`.
    fn moment_before(&self, report: &Report) -> u64 {
        if report.source == self.source {
            return self.look - 1;
        }
        // Whoever read an earlier report than the one that it follows did so before its look began.
        let earlier = self.read.range((report.source, 0)..(report.source, report.follows));
        earlier.map(|(_, look)| *look).max().unwrap_or(0)
    }
}

fn victim(rank: Rank, cycle: &[(&Edge, Node)], own: &Report) -> Victim {
    let start = Node::Transaction(rank.serial);
    let outer = |inner: &Node| {
        let suspends = |edge: &&Edge| edge.reason == Reason::Scope && edge.holders == [*inner];
        own.edges.iter().find(suspends).map(|edge| edge.waiter)
    };
    // From the victim outwards.
    let chain: Vec<_> = std::iter::successors(Some(start), outer).collect();
    let alone =
        cycle.iter().all(|(edge, next)| chain.contains(next) || edge.reason == Reason::Scope);
    let holds =
        |node: &Node| cycle.iter().any(|(edge, next)| next == node && edge.reason != Reason::Scope);
    // A rollback frees what the cycle waits for only from the outermost that holds any of it.
    let holder = chain.iter().rposition(holds);
    let outers = holder.filter(|holder| *holder > 0 && !alone).map_or(&[][..], |at| &chain[at..]);
    let serial = |node: &Node| match node {
        Node::Transaction(serial) => Some(*serial),
        Node::Session(..) => None,
    };
    Victim {
        serial: rank.serial,
        stage: rank.stage,
        resource: cycle.iter().find_map(|(edge, _)| edge.resource.clone()),
        cycle: describe(start, cycle),
        recurs: alone || !outers.is_empty(),
        worth_retrying: outers.iter().filter_map(serial).collect(),
    }
}

fn describe(start: Node, cycle: &[(&Edge, Node)]) -> String {
    let mut text = start.to_string();
    for (step, (edge, next)) in cycle.iter().enumerate().take(SHOWN_STEPS) {
        let resource = edge.resource.as_deref().unwrap_or_default();
        let who = if step == 0 { "" } else { ", which" };
        let _ = match edge.reason {
            Reason::Session => write!(text, " of {next}"),
            Reason::Scope => write!(text, "{who} is suspended for {next}"),
            Reason::Superior => write!(text, "{who} waits for the vote of {next}"),
            Reason::Connection => {
                write!(text, "{who} waits in pool {resource:?} for a connection of {next}")
            }
            Reason::Lock => write!(text, "{who} waits in {resource:?} for a lock of {next}"),
        };
    }
    if cycle.len() > SHOWN_STEPS {
        let _ = write!(text, ", and so on for {} more steps", cycle.len() - SHOWN_STEPS);
    }
    text
}
