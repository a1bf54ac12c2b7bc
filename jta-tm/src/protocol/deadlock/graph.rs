//! The wait-for graph.
//!
//! A node may have several edges, and goes on only when all have ended. An edge may have several
//! holders, and ends when any of them goes on. So a node is *stuck* if all the holders of one of its
//! edges are.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;

use jta_log::Serial;
use jta_xa::LockOwner;
use rustc_hash::FxBuildHasher;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Transaction(Serial),
    /// A server and a session of it, which may be anybody's.
    Session(u64, u64),
}

impl From<&LockOwner> for Node {
    fn from(owner: &LockOwner) -> Self {
        let ours = match owner {
            LockOwner::Session { server, number } => return Self::Session(*server, *number),
            LockOwner::Branch(xid) => Serial::from_xid(xid),
            _ => None,
        };
        match ours {
            Some((serial, _)) => Self::Transaction(serial),
            None => Self::Session(0, FxBuildHasher.hash_one(owner)),
        }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Transaction(serial) => write!(f, "transaction {serial}"),
            Self::Session(0, _) => f.write_str("another manager's branch"),
            Self::Session(_, number) => write!(f, "session {number}"),
        }
    }
}

/// Why one node waits for another. Reports carry these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    /// The waiter is a session of the holder, and keeps its locks until that ends.
    Session = 0,
    /// The waiter is suspended until a scope returns.
    Scope = 1,
    /// Both were imported from one transaction, which cannot commit without the holder's vote.
    Superior = 2,
    /// The holders have all the connections of a pool.
    Connection = 3,
    Lock = 4,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub(crate) reason: Reason,
    pub(crate) waiter: Node,
    /// Sorted. An edge with none never counts.
    pub(crate) holders: Vec<Node>,
    /// Tells it from an earlier wait of the same nodes.
    pub(crate) id: u64,
    /// Where a lock or a connection is wanted.
    pub(crate) resource: Option<Arc<str>>,
}

impl Edge {
    pub(crate) fn new(
        reason: Reason,
        waiter: Node,
        holders: impl IntoIterator<Item = Node>,
    ) -> Self {
        let mut holders: Vec<_> = holders.into_iter().collect();
        holders.sort_unstable();
        holders.dedup();
        Self { reason, waiter, holders, id: 0, resource: None }
    }

    pub(crate) fn at(self, resource: &Arc<str>, id: u64) -> Self {
        Self { resource: Some(resource.clone()), id, ..self }
    }
}

/// How far a transaction has come that may still be a victim.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// Its before-completion callbacks are running. It is chosen only if no other can be.
    Callbacks = 0,
    Working = 1,
}

/// The highest rank in a cycle is its victim. Times are microseconds on its own instance's clock, and
/// every instance uses what that one reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) stage: Stage,
    /// When the outermost of the transactions that wait for its scope began, or else itself.
    pub(super) outermost: u64,
    pub(super) began: u64,
    pub(super) serial: Serial,
}

/// Nodes and edges are known by their positions.
pub(super) struct Graph {
    positions: BTreeMap<Node, usize>,
    nodes: Vec<Node>,
    /// The waiter and the holders of each edge.
    edges: Vec<(usize, Vec<usize>)>,
    /// For each node, the edges that it is a holder of.
    held: Vec<Vec<usize>>,
}

impl Graph {
    pub(super) fn new<'a>(edges: impl IntoIterator<Item = &'a Edge>) -> Self {
        let (mut positions, mut nodes) = (BTreeMap::new(), Vec::new());
        let mut position = |node: &Node| {
            *positions.entry(*node).or_insert_with(|| {
                nodes.push(*node);
                nodes.len() - 1
            })
        };
        let ends = |edge: &Edge| {
            (position(&edge.waiter), edge.holders.iter().map(&mut position).collect())
        };
        let edges: Vec<(usize, Vec<usize>)> = edges.into_iter().map(ends).collect();
        let mut held = vec![Vec::new(); nodes.len()];
        for (edge, (_, holders)) in edges.iter().enumerate() {
            holders.iter().for_each(|holder| held[*holder].push(edge));
        }
        Self { positions, nodes, edges, held }
    }

    /// For each edge, whether it lasts for ever unless somebody rolls back.
    pub(super) fn lasting_edges(&self) -> Vec<bool> {
        self.reduce(&vec![true; self.nodes.len()], |_| true).1
    }

    /// Lets every node go on that can, and returns the nodes and the edges that are left. A node that
    /// is not `present` goes on, and so does the waiter of an edge that does not `count`.
    fn reduce(&self, present: &[bool], counts: impl Fn(usize) -> bool) -> (Vec<bool>, Vec<bool>) {
        let (mut lasting, mut waits) = (Vec::new(), vec![0_usize; self.nodes.len()]);
        for (edge, (waiter, holders)) in self.edges.iter().enumerate() {
            lasting.push(present[*waiter] && !holders.is_empty() && counts(edge));
            waits[*waiter] += usize::from(lasting[edge]);
        }
        let mut going: Vec<_> = (0..waits.len()).filter(|node| waits[*node] == 0).collect();
        while let Some(node) = going.pop() {
            for &edge in &self.held[node] {
                if std::mem::take(&mut lasting[edge]) {
                    let waiter = self.edges[edge].0;
                    waits[waiter] -= 1;
                    going.extend((waits[waiter] == 0).then_some(waiter));
                }
            }
        }
        (waits.into_iter().map(|waits| waits > 0).collect(), lasting)
    }

    /// Breaks every deadlock that has a ranked node. It admits them from the lowest rank up, and each
    /// that would close a cycle among those admitted is a victim. So a victim is the highest of a
    /// cycle that no other victim breaks, and one that only waits behind a cycle is none.
    ///
    /// `chosen` gets each victim, with the nodes that are admitted then.
    pub(super) fn choose_victims(
        &self,
        mut ranks: Vec<Rank>,
        mut chosen: impl FnMut(Rank, &[bool]),
    ) {
        ranks.sort_unstable();
        let position =
            |rank: Rank| Some((rank, *self.positions.get(&Node::Transaction(rank.serial))?));
        let ranked: Vec<_> = ranks.into_iter().filter_map(position).collect();
        let (stuck, _) = self.reduce(&vec![true; self.nodes.len()], |_| true);
        let mut present = stuck.clone();
        ranked.iter().for_each(|(_, node)| present[*node] = false);
        // Rolling back those who wait behind a cycle that has no ranked node would not end it.
        let (beyond_help, _) = self.reduce(&present, |_| true);
        present.iter_mut().zip(beyond_help).for_each(|(present, beyond)| *present &= !beyond);
        for (rank, node) in ranked.into_iter().filter(|(_, node)| stuck[*node]) {
            present[node] = true;
            if !self.held[node].is_empty() && self.reduce(&present, |_| true).0[node] {
                chosen(rank, &present);
                present[node] = false;
            }
        }
    }

    /// A shortest way from `start` back to it, over edges that `count` and never end: each edge, with
    /// the holder that the way goes on from.
    pub(super) fn cycle(
        &self,
        start: Node,
        present: &[bool],
        counts: impl Fn(usize) -> bool,
    ) -> Option<Vec<(usize, Node)>> {
        let (start, (_, lasting)) = (*self.positions.get(&start)?, self.reduce(present, counts));
        // The search runs against the edges, so each node learns its step towards `start`.
        let (mut steps, mut queue) = (vec![None; self.nodes.len()], VecDeque::from([start]));
        while steps[start].is_none() {
            let holder = queue.pop_front()?;
            for &edge in self.held[holder].iter().filter(|edge| lasting[**edge]) {
                let waiter = self.edges[edge].0;
                if steps[waiter].is_none() {
                    steps[waiter] = Some((edge, holder));
                    queue.push_back(waiter);
                }
            }
        }
        let next = |(_, holder): &(usize, usize)| steps[*holder].filter(|_| *holder != start);
        let way = std::iter::successors(steps[start], next);
        Some(way.map(|(edge, holder)| (edge, self.nodes[holder])).collect())
    }
}
