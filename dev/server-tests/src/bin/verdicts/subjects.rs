//! What is judged, its known defects, and how each defect shows in a failure of the suite.

use crate::database::Product;
use crate::report::Finding;

pub(crate) struct Subject {
    /// The name of its report's file.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(crate) verdict: &'static str,
    /// `None` is Berkeley DB, whose report comes from its own test.
    pub(crate) product: Option<Product>,
    pub(crate) driver_alone: bool,
    pub(crate) defects: &'static [Defect],
}

pub(crate) struct Defect {
    pub(crate) title: &'static str,
    pub(crate) consequence: &'static str,
    /// The function of `Defects.java` or `berkeley.c` that shows it.
    pub(crate) program: &'static str,
    /// [Patterns](Finding::matches) of the failures that it explains. There are none if the adapter
    /// makes up for it.
    pub(crate) patterns: &'static [&'static str],
}

impl Subject {
    pub(crate) fn explanation(&self, finding: &Finding) -> Option<&Defect> {
        self.defects.iter().find(|defect| defect.patterns.iter().any(|text| finding.matches(text)))
    }
}

pub(crate) const SUBJECTS: &[Subject] = &[
    Subject {
        name: "derby",
        title: "Derby 10.14, embedded",
        verdict: "fit",
        product: Some(Product::DerbyEmbedded),
        driver_alone: false,
        defects: &[],
    },
    Subject {
        name: "derby-server",
        title: "Derby 10.14, network server",
        verdict: "fit; a timeout cannot stop a statement",
        product: Some(Product::DerbyServer),
        driver_alone: false,
        defects: &[Defect {
            title: "The client cannot cancel a statement",
            consequence: "JDBC allows that. After a timeout, a branch keeps its locks until its statement ends, so the \
                cases\nthat need an interrupt are skipped.",
            program: "cancelIsNotSupported",
            patterns: &[],
        }],
    },
    Subject {
        name: "derby-alone",
        title: "Derby 10.14, embedded, without the bridge's rules",
        verdict: "fit only without its own timeout",
        product: Some(Product::DerbyEmbedded),
        driver_alone: true,
        defects: DERBY,
    },
    Subject {
        name: "pgjdbc",
        title: "pgjdbc 42.5 on PostgreSQL 15",
        verdict: "fit",
        product: Some(Product::Pgjdbc),
        driver_alone: false,
        defects: &[Defect {
            title: "A transaction that has failed is reported as committed",
            consequence: "The bridge makes up for it: after a failed statement, it rolls the branch back.",
            program: "failedTransactionIsReportedAsCommitted",
            patterns: &[],
        }],
    },
    Subject {
        name: "mariadb",
        title: "MariaDB's driver 2.7 on MariaDB 10.11",
        verdict: "fit, with the binary log off",
        product: Some(Product::MariaDb),
        driver_alone: false,
        defects: MARIADB,
    },
    Subject {
        name: "h2",
        title: "H2 2.1",
        verdict: "**loses prepared branches**",
        product: Some(Product::H2),
        driver_alone: false,
        defects: H2,
    },
    Subject {
        name: "hsqldb",
        title: "HSQLDB 2.7",
        verdict: "**loses prepared branches, and reports them as committed**",
        product: Some(Product::Hsqldb),
        driver_alone: false,
        defects: HSQLDB,
    },
    Subject {
        name: "berkeley-db",
        title: "Berkeley DB 5.3",
        verdict: "**cannot recover after a crash**",
        product: None,
        driver_alone: false,
        defects: BERKELEY_DB,
    },
];

const DERBY: &[Defect] = &[
    Defect {
        title: "Its timeout rolls back a prepared branch",
        consequence: "A transaction that has committed elsewhere is lost here. The bridge turns that timeout off.",
        program: "timeoutEndsAPreparedBranch",
        patterns: &["set_transaction_timeout…-> the vote Commit…got: …(XAER_NOTA)"],
    },
    Defect {
        title: "A branch outlives its connection, although it has not voted",
        consequence: "JTA allows that, and the contract of `jta-xa` does not: no scan lists the branch, so its locks \
            stay.\nThe bridge rolls it back before it closes the connection.",
        program: "closeKeepsABranchWithoutAVote",
        patterns: &[
            "is dropped…(XAER_DUPID)…expected: the XID comes free",
            "c1.start(x1, NONE)…c1 is dropped…again\ngot: not so",
            "JOIN) -> ok…c2 is dropped…expected: the branch can roll back",
        ],
    },
    Defect {
        title: "A branch outlives its no vote",
        consequence: "A manager makes no call after a no vote, so the locks stay. The bridge rolls the branch back.",
        program: "noVoteKeepsTheBranch",
        patterns: &[
            ", FAIL)…(XA_RBROLLBACK)…(XA_RBROLLBACK)…again\ngot: not so",
            ", FAIL)…(XA_RBROLLBACK)…(XA_RBROLLBACK)…expected: c….write(…got: no answer",
            ", FAIL)…(XA_RBROLLBACK)…(XA_RBROLLBACK)…got: …(XAER_DUPID)",
        ],
    },
    Defect {
        title: "A connection in a local transaction does not close",
        consequence: "JDBC leaves that to the driver. The bridge rolls the transaction back first.",
        program: "closeKeepsALocalTransaction",
        patterns: &["c1.begin_local()…c1 is dropped…got: no answer"],
    },
];

const MARIADB: &[Defect] = &[
    Defect {
        title: "An empty branch qualifier is a syntax error",
        consequence: "The server takes one, but the driver writes it as `0x`. Our manager's qualifiers are never empty.",
        program: "emptyQualifierIsRefused",
        patterns: &["got: …near '0x,"],
    },
    Defect {
        title: "A duplicate XID gives an exception with the code 0",
        consequence: "That is the number of `XA_OK`. The bridge makes up for it, and answers `XAER_DUPID`.",
        program: "duplicateXidGivesCodeZero",
        patterns: &[],
    },
    Defect {
        title: "A recovered branch that wrote nothing is reported as rolled back",
        consequence: "A manager would record heuristic damage. The bridge makes up for it, and reports a commit.",
        program: "emptyBranchIsReportedAsRolledBack",
        patterns: &[],
    },
];

const LOCK_IS_GONE: &str =
    "-> the vote Commit\nc1 is dropped…, one phase) answers XAER_NOTA or XA_RB*\ngot: success";

const CODE_ZERO: Defect = Defect {
    title: "An unknown XID gives an exception with the code 0",
    consequence: "That is the number of `XA_OK`. The bridge answers `XAER_RMFAIL`, since it cannot tell what happened.",
    program: "unknownXidGivesCodeZero",
    patterns: &[],
};

const PREPARED_TWICE: Defect = Defect {
    title: "Two branches can be prepared under one XID",
    consequence: "A manager never uses an XID twice, so this does no harm by itself.",
    program: "oneXidIsPreparedTwice",
    patterns: &[
        "c1.start(x1, NONE) -> ok…c2.start(x1, NONE) -> ok…c2.write…prepare(x1)…expected: c…prepare(x1)",
    ],
};

const NO_CANCEL: Defect = Defect {
    title: "A prepared statement that waits for a lock cannot be cancelled",
    consequence: "After a timeout, a branch keeps its own locks until that wait ends.",
    program: "cancelLeavesALockWait",
    patterns: &["got: the driver cannot stop its call"],
};

const H2: &[Defect] = &[
    Defect {
        title: "Closing a connection rolls its prepared branch back",
        consequence: "A transaction that commits elsewhere is lost here.",
        program: "closeRollsBackAPreparedBranch",
        patterns: &[
            "-> the vote Commit…is dropped…expected: the scan lists ",
            "-> the vote Commit\nc… is dropped…\" not found…expected: ",
            LOCK_IS_GONE,
        ],
    },
    Defect {
        title: "A rollback from another connection succeeds, and does nothing",
        consequence: "The branch stays prepared, and can still commit.",
        program: "rollbackFromAnotherConnectionDoesNothing",
        patterns: &[
            "c1.prepare(x1) -> the vote Commit…c2.rollback(x1) -> ok…got: [x1]",
            ".rollback(…in a race -> ok…got: it is listed",
            ".rollback(…in a race -> ok…got: each call says that it won",
        ],
    },
    Defect {
        patterns: &["got: XAException with the code 0: Transaction…not found"], ..CODE_ZERO
    },
    Defect {
        title: "The rollback of an unknown XID succeeds",
        consequence: "So it also succeeds for a branch that has committed.",
        program: "rollbackOfAnUnknownXidSucceeds",
        patterns: &["expected: c….rollback(…got: success", "rollback(x1)…-> ok…got: both succeed"],
    },
    Defect {
        title: "A prepared branch that wrote nothing is not listed",
        consequence: "No work is lost by that.",
        program: "emptyPreparedBranchIsNotListed",
        patterns: &[
            "NONE) -> ok\nc1.end(x1…expected: the scan lists [x1]",
            "read_through…expected: the scan lists [x2]",
        ],
    },
    PREPARED_TWICE,
    NO_CANCEL,
    Defect {
        title: "Two commits that race can both succeed",
        consequence: "The work is committed once, so this does no harm by itself.",
        program: "oneBranchCommitsTwice",
        patterns: &[
            ".commit(…in a race -> ok….commit(…in a race -> ok…got: each call says that it won",
        ],
    },
    Defect {
        title: "A connection starts no branch after another has committed its last",
        consequence: "A pool closes that connection.",
        program: "connectionIsStuckAfterAnotherCommits",
        patterns: &["c1.prepare(x1)…c2.commit(x1) -> ok…expected: c1.start("],
    },
];

const HSQLDB: &[Defect] = &[
    Defect {
        title: "A commit succeeds for a branch whose connection has closed, and commits nothing",
        consequence: "The manager reports success, and the work is lost.",
        program: "commitAfterCloseCommitsNothing",
        patterns: &[
            "-> the vote Commit…is dropped….commit(…-> ok…expected: the committed value…got: None",
            LOCK_IS_GONE,
        ],
    },
    Defect {
        title: "A crash loses a prepared branch",
        consequence: "A transaction that commits elsewhere is lost here.",
        program: "crashLosesAPreparedBranch",
        patterns: &[
            "-> the vote Commit…restart…expected: the scan lists ",
            // The trace of a long list begins after the restart that lost its first branch.
            "earlier calls)…expected: the scan lists each of…XIDs, x1 0 times\n",
            "-> the vote Commit…restart…expected: the committed value…got: None",
        ],
    },
    Defect {
        patterns: &["got: XAException with the code 0: The XADataSource has no such Xid"],
        ..CODE_ZERO
    },
    PREPARED_TWICE,
    Defect {
        title: "A commit and a rollback that race can both succeed",
        consequence: "One of the two callers is told the wrong outcome.",
        program: "racingCallsBothSucceed",
        patterns: &["in a race -> ok…in a race -> ok…got: each call says that it won"],
    },
    NO_CANCEL,
];

const BERKELEY_DB: &[Defect] = &[
    Defect {
        title: "A crash garbles the XID of a prepared branch",
        consequence: "The branch keeps its locks, no XA call can end it, and it spoils every later scan.\n\
            [The adapter's page](xa-switch.md#berkeley-db-53) says what an operator can do.",
        program: "crash_garbles_a_prepared_xid",
        patterns: &["malformed XID: format id 0, lengths 0 and 0"],
    },
    Defect {
        title: "Two threads that finish one branch at once make it panic",
        consequence: "That ends the process, so this run leaves out the suite's races. It also leaves out the crashes\n\
            that would only meet the first defect again.",
        program: "racing_commits_break_the_process",
        patterns: &[],
    },
    Defect {
        title: "`xa_forget` succeeds for any XID",
        consequence: "A manager forgets only heuristic branches, so this does no harm by itself.",
        program: "forget_accepts_any_xid",
        patterns: &["expected: c….forget(…got: success"],
    },
    Defect {
        title: "XIDs with the same bytes and other lengths count as one",
        consequence: "Our manager's XIDs all have the same lengths.",
        program: "lengths_are_ignored",
        patterns: &["expected: c2.start(x2, NONE) succeeds…got: …XAER_DUPID"],
    },
];
