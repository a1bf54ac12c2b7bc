//! One instance's part of the graph, and its bytes.
//!
//! Numbers are big-endian, in eight bytes. After the version, the source, the number and `follows`
//! come items to the end, each a rank or an edge. A report that cannot be read is ignored.

use jta_log::Serial;
use jta_xa::TransactionId;

use super::graph::{Edge, Node, Rank, Reason, Stage};
use crate::limits::MAX_REPORT_SIZE;

const VERSION: u8 = 1;
/// Begins a rank. An edge begins with its reason.
const RANK: u8 = 255;
const REASONS: [Reason; 5] =
    [Reason::Session, Reason::Scope, Reason::Superior, Reason::Connection, Reason::Lock];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// Tells its instance from the others.
    pub(super) source: u64,
    /// The number of its look.
    pub(super) number: u64,
    /// The latest look whose report the others could read before this one began.
    pub(super) follows: u64,
    pub(super) ranks: Vec<Rank>,
    pub(super) edges: Vec<Edge>,
}

impl Report {
    /// Edges that do not fit are left out.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        bytes.extend([self.source, self.number, self.follows].map(u64::to_be_bytes).as_flattened());
        let ranks = self.ranks.iter().map(encode_rank);
        for item in ranks.chain(self.edges.iter().map(encode_edge)) {
            if bytes.len() + item.len() > MAX_REPORT_SIZE {
                break;
            }
            bytes.extend(item);
        }
        bytes
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes.strip_prefix(&[VERSION])?);
        let (source, number, follows) = (reader.number()?, reader.number()?, reader.number()?);
        let mut report = Self { source, number, follows, ..Self::default() };
        while let Some(kind) = reader.byte() {
            match kind {
                RANK => report.ranks.push(reader.rank()?),
                _ => report.edges.push(reader.edge(*REASONS.get(usize::from(kind))?)?),
            }
        }
        Some(report)
    }
}

fn encode_rank(rank: &Rank) -> Vec<u8> {
    let times = [rank.outermost, rank.began].map(u64::to_be_bytes);
    [&[RANK, rank.stage as u8], times.as_flattened(), rank.serial.transaction_id().as_bytes()]
        .concat()
}

fn encode_edge(edge: &Edge) -> Vec<u8> {
    let name = edge.resource.as_deref().unwrap_or_default().as_bytes();
    let mut bytes = vec![edge.reason as u8];
    let numbers = [edge.id, name.len() as u64, edge.holders.len() as u64];
    bytes.extend(numbers.map(u64::to_be_bytes).as_flattened());
    bytes.extend(name);
    for node in std::iter::once(&edge.waiter).chain(&edge.holders) {
        bytes.push(u8::from(matches!(node, Node::Session(..))));
        match *node {
            Node::Transaction(serial) => bytes.extend(serial.transaction_id().as_bytes()),
            Node::Session(server, number) => {
                bytes.extend([server, number].map(u64::to_be_bytes).as_flattened());
            }
        }
    }
    bytes
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, count: u64) -> Option<&'a [u8]> {
        self.0.split_off(..usize::try_from(count).ok()?)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u64> {
        Some(u64::from_be_bytes(self.bytes(8)?.try_into().ok()?))
    }

    fn serial(&mut self) -> Option<Serial> {
        Serial::from_transaction_id(&TransactionId::new(self.bytes(32)?).ok()?)
    }

    fn node(&mut self) -> Option<Node> {
        match self.byte()? {
            0 => self.serial().map(Node::Transaction),
            1 => Some(Node::Session(self.number()?, self.number()?)),
            _ => None,
        }
    }

    fn rank(&mut self) -> Option<Rank> {
        let stage = *[Stage::Callbacks, Stage::Working].get(usize::from(self.byte()?))?;
        Some(Rank {
            stage,
            outermost: self.number()?,
            began: self.number()?,
            serial: self.serial()?,
        })
    }

    fn edge(&mut self, reason: Reason) -> Option<Edge> {
        let (id, length, holders) = (self.number()?, self.number()?, self.number()?);
        let name = str::from_utf8(self.bytes(length)?).ok()?;
        let (resource, waiter) = ((!name.is_empty()).then(|| name.into()), self.node()?);
        let holders = (0..holders).map(|_| self.node()).collect::<Option<_>>()?;
        Some(Edge { reason, waiter, holders, id, resource })
    }
}
