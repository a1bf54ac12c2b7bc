//! The ways in which a [`Server`](super::Server) can differ from the plainest correct one.

/// How a branch ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exit {
    Commit,
    CommitElsewhere,
    OnePhaseCommit,
    ReadOnlyVote,
    Rollback,
    RollbackOfSuspended,
    RollbackOfAssociated,
    RollbackOfFailed,
    RollbackOfPrepared,
    RollbackElsewhere,
    NoVote,
    FailedOnePhaseCommit,
    FailedStatement,
    Conflict,
    Timeout,
    Interrupt,
    CloseOfAssociated,
    CloseOfSuspended,
    CloseOfEnded,
    CloseOfFailed,
    HeuristicCommit,
    HeuristicRollback,
    CommitOfRecovered,
    RollbackOfRecovered,
}

/// What a record of the log is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entry {
    Prepare,
    Commit,
    CommitElsewhere,
    CommitOfRecovered,
    OnePhaseCommit,
    AutoCommit,
    LocalCommit,
    Rollback,
    Heuristic,
    Forget,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Start,
    Join,
    Write,
    Prepare,
    Commit,
    OnePhaseCommit,
    Rollback,
    Heuristic,
}

/// The state of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    Crashed,
    Interrupted,
    Associated,
    RollbackOnly,
    InLocalTransaction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quirk {
    // Lawful.
    /// Answers `XA_RETRY` to this many commits of each prepared branch.
    PutsOffCommits(usize),
    LeavesFailedWorkToTheManager,
    MarksFailedWorkSilently,
    ForgetsFailedWorkAtOnce,
    AnswersRollbackWithACode,
    TakesAnyScanFlags,
    ScansInPagesOf(usize),
    CallsEveryMistakeAnError,
    RefusesRollbackWhileAssociated,
    ReadsLockedKeysAsAbsent,
    EndsOnlyTheAssociatedBranch,
    TakesTheNullXid,
    /// Lawful for a rollback and for `forget`.
    DoesNotForce(Entry),

    // What a branch leaves behind.
    KeepsLocks(Exit),
    KeepsTheLastLock(Exit),
    KeepsTheXid(Exit),
    AppliesTheWork(Exit),
    LeaksIntoTheNextCommit(Exit),
    LeaksIntoTheNextOnePhaseCommit(Exit),
    LeaksIntoLocalWork(Exit),
    SwallowsLocalWork(Exit),
    AutoCommitsTheNextBranch(Exit),
    AutoCommitsLaterWork(Exit),
    CommitsLaterWorkAlone(Exit),
    VotesYesAfter(Exit),
    TimesOutOnlyItsData,
    KeepsTheTimerOfAFinishedBranch,
    KeepsTheLocksOfAClosedLocalTransaction,
    FreesPreparedLocksOnClose,
    FreesEveryLockOfTheConnection,
    FreesTheLockThatALoserWanted,
    FreesLocksOnRetry,
    KeepsTheFirstWrite,
    LetsALocalTransactionTakeOver,

    // Scans.
    ListsNothingWhen(Condition),
    EndsTheScanWhenCrashed,
    RepeatsItsFirstScan,
    ListsNothingEveryTenthTime,
    ListsAtMost(usize),
    SkipsOneAfterEachPageOf(usize),
    CountsItsCursor,
    SharesItsCursor,
    ListsNothingDuringACommit,
    ListsOneBranchOfEachTransaction,

    // Crashes.
    LeavesOutOfTheCheckpoint(Entry),
    RestoresLocksOnce,
    RestoresOneLock,
    RestoresOneWrite,
    ReplaysBackwards,
    ForgetsThatRecoveredXidsAreTaken,
    CommitsRolledBackWorkOnRestart,
    ForcesOnlyOnClose,
    LogsInTwoSteps(Entry),
    ReconnectsSilently,
    AcknowledgesWhenCrashed(Call),

    /// Lets go of its lock between looking at the branch and changing it.
    Races(Call),
    VotesYesOnABranchThatVanishes,
    OverlooksJoinedConnections,
    DropsTheWorkOfAClosedMember,
}
