//! From what one instance has seen in one look to its part of the graph.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use jta_log::Serial;
use jta_xa::{LockWait, Xid};

use super::graph::{Edge, Graph, Node, Rank, Reason, Stage};
use crate::limits::MAX_LOCK_WAITS;

/// How long a server has to end a cycle that it can see alone. PostgreSQL takes a second. If both
/// chose a victim, two would roll back.
const SERVERS_TURN: Duration = Duration::from_millis(1500);

/// One of the instance's transactions.
#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub(crate) serial: Serial,
    /// When its first try began, in microseconds since 1970.
    pub(crate) began: u64,
    /// `None` once it has begun to commit.
    pub(crate) stage: Option<Stage>,
    /// It is being rolled back, which ends its waits.
    pub(crate) leaving: bool,
    /// The transaction that is suspended until its scope returns.
    pub(crate) outer: Option<Serial>,
    pub(crate) superior: Option<Xid>,
    /// Its sessions, each with the name of its resource.
    pub(crate) sessions: Vec<(Node, Arc<str>)>,
}

#[derive(Default)]
pub(crate) struct Survey {
    /// What each resource has listed, with its name.
    pub(crate) answers: Vec<(Arc<str>, Vec<LockWait>)>,
    /// Read after the answers. A session that has changed hands since is in no wait that lasts.
    pub(crate) members: Vec<Member>,
    /// The waits that pools have told of.
    pub(crate) borrowers: Vec<Edge>,
}

/// Since when each wait has led into a cycle that its own server can see.
#[derive(Default)]
pub(super) struct ServerCycles(BTreeMap<Edge, Duration>);

impl ServerCycles {
    /// The waits in `answers`, but for those that are still their server's to end.
    pub(super) fn sift(
        &mut self,
        answers: &[(Arc<str>, Vec<LockWait>)],
        now: Duration,
    ) -> Vec<Edge> {
        let (earlier, mut edges) = (std::mem::take(&mut self.0), Vec::new());
        for (resource, waits) in answers {
            let edge = |wait: &LockWait| {
                let holders = wait.holders().iter().map(Node::from);
                Edge::new(Reason::Lock, wait.waiter().into(), holders).at(resource, wait.id())
            };
            let listed = without_queues(waits.iter().take(MAX_LOCK_WAITS).map(edge).collect());
            let lasting = Graph::new(&listed).lasting_edges();
            for (edge, lasts) in listed.into_iter().zip(lasting) {
                if lasts {
                    let since = earlier.get(&edge).copied().unwrap_or(now);
                    self.0.insert(edge.clone(), since);
                    if now < since + SERVERS_TURN {
                        continue;
                    }
                }
                edges.push(edge);
            }
        }
        edges
    }
}

/// A server may list each waiter with all that are ahead of it. This drops the edge to one who waits
/// only for what the waiter waits for anyway. It adds no cycle, and a long queue has very many.
fn without_queues(mut edges: Vec<Edge>) -> Vec<Edge> {
    let (mut numbers, mut holders) = (BTreeMap::new(), BTreeMap::<Node, Vec<usize>>::new());
    for edge in &edges {
        let next = numbers.len();
        let number = *numbers.entry(&edge.holders).or_insert(next);
        holders.entry(edge.waiter).or_default().push(number);
    }
    holders.values_mut().for_each(|own| own.sort_unstable());
    holders.values_mut().for_each(Vec::dedup);
    edges.retain(|edge| {
        let (own, [ahead]) = (&holders[&edge.waiter], &edge.holders[..]) else { return true };
        let Some(theirs) = holders.get(ahead).filter(|it| it.len() < own.len()) else {
            return true;
        };
        let mut own = own.iter();
        !theirs.iter().all(|holder| own.any(|same| same == holder))
    });
    edges
}

impl Survey {
    /// The edges that lead on from the members, and the ranks of those that wait.
    pub(super) fn into_graph(self, locks: Vec<Edge>) -> (Vec<Edge>, Vec<Rank>) {
        let node = |member: &Member| Node::Transaction(member.serial);
        let members: BTreeMap<_, _> = self.members.iter().map(|it| (node(it), it)).collect();
        let (mut owners, mut disputed) = (BTreeMap::new(), BTreeSet::new());
        for member in &self.members {
            for (session, name) in &member.sessions {
                let other = owners.insert(*session, (node(member), name));
                disputed
                    .extend(other.filter(|(other, _)| *other != node(member)).map(|_| *session));
            }
        }
        // One of the two is wrong, as after a restart of the server, and could make a false cycle.
        let is_clear = |lock: &Edge| {
            !disputed.contains(&lock.waiter) && !lock.holders.iter().any(|it| disputed.contains(it))
        };
        let owner = |session: &Node| owners.get(session).map_or(*session, |(owner, _)| *owner);

        let mut edges = BTreeMap::<Node, BTreeSet<Edge>>::new();
        let mut add = |edge: Edge| _ = edges.entry(edge.waiter).or_default().insert(edge);
        for lock in locks.into_iter().filter(is_clear) {
            // Two pools may lead to one server, and the waiter's own is the one to name.
            let resource = owners.get(&lock.waiter).map(|(_, name)| Arc::clone(name));
            let named =
                Edge::new(Reason::Lock, owner(&lock.waiter), lock.holders.iter().map(owner));
            add(Edge { id: lock.id, resource: resource.or(lock.resource), ..named });
        }
        self.borrowers.into_iter().for_each(&mut add);
        for member in &self.members {
            if let Some(outer) = member.outer {
                add(Edge::new(Reason::Scope, Node::Transaction(outer), [node(member)]));
            }
        }
        for edge in superiors_waits(&self.members, |member| edges.contains_key(&node(member))) {
            edges.entry(edge.waiter).or_default().insert(edge);
        }

        let (mut reached, mut ranks, mut next) = (Vec::new(), Vec::new(), Vec::new());
        for member in &self.members {
            if !edges.contains_key(&node(member)) {
                continue;
            }
            let sessions = member.sessions.iter().filter(|(session, _)| *session != node(member));
            reached.extend(sessions.map(|(it, _)| Edge::new(Reason::Session, *it, [node(member)])));
            if member.leaving {
                edges.remove(&node(member));
                continue;
            }
            next.push(node(member));
            let outer = |inner: &&Member| members.get(&Node::Transaction(inner.outer?)).copied();
            let outermost =
                std::iter::successors(Some(member), outer).last().unwrap_or(member).began;
            let Member { began, serial, .. } = *member;
            ranks.extend(member.stage.map(|stage| Rank { stage, outermost, began, serial }));
        }
        while let Some(waiter) = next.pop() {
            for edge in edges.remove(&waiter).unwrap_or_default() {
                next.extend(&edge.holders);
                reached.push(edge);
            }
        }
        (reached, ranks)
    }
}

/// Of the members that were imported from one transaction, the idle ones wait for those that wait.
fn superiors_waits(members: &[Member], waits: impl Fn(&Member) -> bool) -> Vec<Edge> {
    let mut families = BTreeMap::<_, Vec<&Member>>::new();
    for member in members {
        if let Some(xid) = &member.superior {
            families
                .entry((xid.format_id(), xid.global_transaction_id()))
                .or_default()
                .push(member);
        }
    }
    let mut edges = Vec::new();
    for family in families.into_values() {
        let (waiting, idle): (Vec<_>, Vec<_>) = family.into_iter().partition(|it| waits(it));
        for (idle, waiting) in idle.iter().flat_map(|idle| waiting.iter().map(move |it| (idle, it)))
        {
            let (idle, waiting) =
                (Node::Transaction(idle.serial), Node::Transaction(waiting.serial));
            edges.push(Edge::new(Reason::Superior, idle, [waiting]));
        }
    }
    edges
}
