use std::collections::BTreeMap;

/// Something that not every resource can do.
///
/// The rest needs no declaring. The suite reads from the resource's
/// [`ResourceInfo`](jta_xa::ResourceInfo) whether two connections can join one branch, whether it
/// is bound to a thread, and whether it is a last resource. It sees for itself whether there are
/// timeouts and read-only votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Capability {
    /// `end` with `SUSPEND`, and `start` with `RESUME`.
    Suspend,
    /// `start` with `JOIN`, on the connection that ended the branch.
    Join,
    /// A connection takes other work while a branch of its own is suspended or ended, and has not
    /// voted.
    Interleave,
    /// A connection takes other work while a branch that it prepared is not finished.
    WorkWhilePrepared,
    /// A connection finishes a prepared branch while it is associated with another.
    FinishWhileAssociated,
    /// Another connection finishes a prepared branch while the one that prepared it is still open.
    /// Once that one has closed, every resource must be able to.
    FinishElsewhere,
    /// Another connection prepares, commits or rolls back a branch that has ended and not voted.
    PrepareElsewhere,
    /// `start` notices that another connection has a branch with that XID. Without this, the second
    /// branch must fail by the time it votes.
    DuplicateCheck,
    /// XIDs that differ only in their format id name different branches.
    DistinctFormatIds,
    /// A format id below -1.
    NegativeFormatIds,
    /// A branch qualifier of no bytes.
    EmptyQualifier,
    /// Beyond the standard: a write outside any branch commits at once.
    LocalWork,
    /// Beyond the standard: a write replaces the key's earlier value.
    Overwrite,
    /// Beyond the standard: once a branch has written a key, another that writes it waits or fails.
    KeyLocks,
    /// Beyond the standard: of two branches that wait for each other's keys, one soon loses.
    DeadlockDetection,
    /// Beyond the standard: [`interrupt`](jta_xa::XaResource::interrupt) stops a branch.
    Interrupt,
    /// Of the fixture: [`restart`](crate::ResourceFixture::restart) may be called while connections
    /// are open and calls are running, and cuts them off as a crash does. Killing a server does
    /// that. Opening a second copy of an embedded store does not.
    RestartWhileConnected,
    /// Below the standard: once a branch has written or ended, all other work that writes waits for
    /// it, as in SQLite. Cases that need two such branches at once are skipped.
    SingleWriter,
}

// Neither list may grow: a resource would then claim what its author never declared.
const STANDARD: [Capability; 11] = [
    Capability::Suspend,
    Capability::Join,
    Capability::Interleave,
    Capability::WorkWhilePrepared,
    Capability::FinishWhileAssociated,
    Capability::FinishElsewhere,
    Capability::PrepareElsewhere,
    Capability::DuplicateCheck,
    Capability::DistinctFormatIds,
    Capability::NegativeFormatIds,
    Capability::EmptyQualifier,
];

const BEYOND_THE_STANDARD: [Capability; 5] = [
    Capability::LocalWork,
    Capability::Overwrite,
    Capability::KeyLocks,
    Capability::DeadlockDetection,
    Capability::Interrupt,
];

/// What a resource declares that it can and cannot do.
///
/// A case that needs what the resource lacks is skipped, with the reason. Where the lack shows in
/// an XA call, the case first makes that call, and fails unless the resource either carries it out
/// correctly or refuses it and leaves all work intact. `XAER_RMFAIL` is no refusal.
///
/// ```
/// use jta_tck::{Capabilities, Capability};
///
/// let capabilities = Capabilities::standard()
///     .with(Capability::KeyLocks)
///     .without(Capability::Suspend, "the server cannot set a transaction aside");
/// assert!(capabilities.has(Capability::Join) && !capabilities.has(Capability::Interrupt));
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[must_use]
pub struct Capabilities {
    /// `Ok` for what it has, and the reason for what it was declared to lack.
    declared: BTreeMap<Capability, Result<(), String>>,
}

impl Capabilities {
    /// All that JTA asks of a resource, and nothing beyond the standard.
    pub fn standard() -> Self {
        Self { declared: STANDARD.map(|capability| (capability, Ok(()))).into() }
    }

    /// The standard ones, and `LocalWork`, `Overwrite`, `KeyLocks`, `DeadlockDetection` and
    /// `Interrupt`. One that a later release adds must be declared by [`with`](Self::with).
    pub fn all() -> Self {
        BEYOND_THE_STANDARD.into_iter().fold(Self::standard(), Self::with)
    }

    /// Declares that the resource has `capability`.
    pub fn with(mut self, capability: Capability) -> Self {
        self.declared.insert(capability, Ok(()));
        self
    }

    /// Declares that the resource lacks `capability`, for a reason that reports show.
    pub fn without(mut self, capability: Capability, reason: &str) -> Self {
        self.declared.insert(capability, Err(reason.to_owned()));
        self
    }

    /// Whether the resource has `capability`.
    pub fn has(&self, capability: Capability) -> bool {
        self.declared.get(&capability).is_some_and(Result::is_ok)
    }

    /// Why cases that need `capability` are skipped, if they are.
    pub(super) fn skip_reason(&self, capability: Capability) -> Option<String> {
        match self.declared.get(&capability) {
            Some(Ok(())) => None,
            Some(Err(reason)) => Some(format!("no {capability:?}: {reason}")),
            None => Some(format!("the fixture does not declare {capability:?}")),
        }
    }
}

impl Default for Capabilities {
    fn default() -> Self {
        Self::standard()
    }
}
