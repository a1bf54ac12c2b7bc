//! The resources enlisted in one transaction.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::io::Resource;

/// Up to this many enlistments, a search beats an index.
const FEW: usize = 16;

/// Whether a connection is working for its branch, as `start` and `end` set it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Association {
    /// Some thread is inside its `start` or `end`.
    Changing,
    Active,
    Suspended,
    Ended,
    /// It refused to start, so it holds nothing of ours.
    Refused,
}

#[derive(Clone)]
pub(super) struct Enlistment {
    pub(super) resource: Resource,
    /// The position of the enlistment that started its branch, which is also the branch's number.
    pub(super) branch: u32,
    pub(super) recoverable: bool,
    pub(super) association: Association,
}

pub(super) type EnlistmentList = SmallVec<[Enlistment; 1]>;

#[derive(Default)]
struct Index {
    by_address: FxHashMap<usize, usize>,
    by_identity: FxHashMap<String, Vec<usize>>,
}

#[derive(Default)]
pub(super) struct Enlistments {
    pub(super) all: EnlistmentList,
    index: Option<Box<Index>>,
}

impl Enlistment {
    fn hosts_joins(&self, position: usize) -> bool {
        self.resource.info.is_joinable() && self.branch as usize == position
    }
}

impl Enlistments {
    #[inline]
    pub(super) fn position(&self, address: usize) -> Option<usize> {
        match &self.index {
            Some(index) => index.by_address.get(&address).copied(),
            None => self.all.iter().position(|enlistment| enlistment.resource.address() == address),
        }
    }

    /// The enlistments that started a branch, or are starting one.
    pub(super) fn branches(&self) -> impl Iterator<Item = &Enlistment> {
        self.all.iter().enumerate().filter_map(|(position, own)| {
            (own.branch as usize == position && own.association != Association::Refused)
                .then_some(own)
        })
    }

    /// The first enlistment from position `from` on whose branch `resource` might join.
    #[inline]
    pub(super) fn host_for(&self, resource: &Resource, from: usize) -> Option<usize> {
        if !resource.info.is_joinable() {
            return None;
        }
        let fits = |position: &usize| {
            let enlistment = &self.all[*position];
            *position >= from
                && enlistment.hosts_joins(*position)
                && enlistment.resource.info.can_join(&resource.info)
        };
        match &self.index {
            Some(index) => {
                index.by_identity.get(resource.info.identity())?.iter().copied().find(fits)
            }
            None => (0..self.all.len()).find(fits),
        }
    }

    #[inline]
    pub(super) fn push(&mut self, enlistment: Enlistment) {
        self.all.push(enlistment);
        if self.all.len() > FEW {
            self.extend_index();
        }
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.all.clear();
        if self.index.take().is_some() {
            self.all.shrink_to_fit();
        }
    }

    fn extend_index(&mut self) {
        let index = self.index.get_or_insert_default();
        for (position, enlistment) in self.all.iter().enumerate().skip(index.by_address.len()) {
            index.by_address.insert(enlistment.resource.address(), position);
            if enlistment.hosts_joins(position) {
                let identity = enlistment.resource.info.identity().to_owned();
                index.by_identity.entry(identity).or_default().push(position);
            }
        }
    }
}
