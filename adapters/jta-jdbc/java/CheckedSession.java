package jta.jdbc;

import static javax.transaction.xa.XAException.XAER_DUPID;
import static javax.transaction.xa.XAException.XAER_INVAL;
import static javax.transaction.xa.XAException.XAER_NOTA;
import static javax.transaction.xa.XAException.XAER_OUTSIDE;
import static javax.transaction.xa.XAException.XAER_PROTO;
import static javax.transaction.xa.XAException.XAER_RMERR;
import static javax.transaction.xa.XAException.XAER_RMFAIL;
import static javax.transaction.xa.XAException.XA_RBCOMMFAIL;
import static javax.transaction.xa.XAException.XA_RBOTHER;
import static javax.transaction.xa.XAException.XA_RBROLLBACK;
import static javax.transaction.xa.XAException.XA_RBTIMEOUT;
import static javax.transaction.xa.XAResource.TMENDRSCAN;
import static javax.transaction.xa.XAResource.TMFAIL;
import static javax.transaction.xa.XAResource.TMJOIN;
import static javax.transaction.xa.XAResource.TMNOFLAGS;
import static javax.transaction.xa.XAResource.TMRESUME;
import static javax.transaction.xa.XAResource.TMSTARTRSCAN;
import static javax.transaction.xa.XAResource.TMSUCCESS;
import static javax.transaction.xa.XAResource.TMSUSPEND;
import static javax.transaction.xa.XAResource.XA_OK;
import static javax.transaction.xa.XAResource.XA_RDONLY;

import java.sql.SQLException;
import java.util.Collection;
import java.util.List;

/**
 * Keeps the XA state rules itself, because many drivers do not.
 *
 * <p>The driver sees only the sequence that all of them support: start, work, end, prepare, and
 * commit or rollback. Its end is put off until the vote, so suspending and joining never reach it,
 * and a connection carries one branch at a time.
 */
final class CheckedSession implements Session {
    private enum Stage {
        FREE,
        LOCAL,
        ASSOCIATED,
        SUSPENDED,
        ENDED,
        PREPARED
    }

    private final Driver driver;
    private final Statements statements;

    private volatile Stage stage = Stage.FREE;
    /** The connection's branch, or null. */
    private volatile BranchId branch;
    /** How many branches it has started, which is also the number of the latest. */
    private volatile long started;

    private volatile boolean interrupted;
    private volatile boolean closed;
    /** The database has refused a write as read-only, and may no longer be the primary. */
    private volatile boolean demoted;

    /** Why the branch or the local transaction can only roll back, or null. */
    private volatile Failure rollbackOnly;

    /** Whether the driver has been asked for the branch's vote, or to commit it. */
    private boolean voting;
    /** The branch that was rolled back when the connection closed, or null. */
    private BranchId undone;

    private boolean scanning;

    CheckedSession(Driver driver, Statements statements) throws Failure {
        this.driver = driver;
        this.statements = statements;
        if (driver.product.family == Product.Family.DERBY) {
            // This value turns derby.jdbc.xaTransactionTimeout off, which ends prepared branches.
            driver.run(resource -> resource.setTransactionTimeout(Integer.MAX_VALUE));
        }
    }

    @Override
    public long association() {
        return stage == Stage.ASSOCIATED ? started : NO_BRANCH;
    }

    @Override
    public boolean isReusable() {
        return stage == Stage.FREE && !closed && !interrupted && !demoted;
    }

    @Override
    public synchronized boolean interrupt(BranchId xid) {
        boolean concerned = xid.equals(branch) && stage != Stage.PREPARED;
        interrupted |= concerned;
        return concerned;
    }

    @Override
    public void start(BranchId xid, int flags) throws Failure {
        require(List.of(TMNOFLAGS, TMJOIN, TMRESUME).contains(flags), XAER_INVAL, "bad flags");
        if (flags == TMNOFLAGS && (closed || interrupted)) {
            throw Failure.closed();
        }
        requireOpen(xid);
        require(stage != Stage.ASSOCIATED, XAER_PROTO, "the connection is associated already");
        require(stage != Stage.LOCAL, XAER_OUTSIDE, "the connection is in a local transaction");
        if (flags == TMNOFLAGS) {
            startNew(xid);
            return;
        }
        requireOwn(xid);
        requireStage(flags == TMJOIN ? Stage.ENDED : Stage.SUSPENDED);
        if (rollbackOnly != null) {
            stage = Stage.ENDED;
            throw rollbackOnly;
        }
        stage = Stage.ASSOCIATED;
    }

    private void startNew(BranchId xid) throws Failure {
        if (stage == Stage.PREPARED && !scan().contains(branch)) {
            // Another connection has finished it.
            release();
            requireOpen();
        }
        require(!xid.equals(branch), XAER_DUPID, "the branch exists already");
        require(branch == null, XAER_RMERR, "the connection has not finished another branch");
        closeCursors();
        try {
            // A database can end an association by itself, at a timeout of its own. Later
            // statements then land in a local transaction, which nothing ever commits, or find
            // auto-commit on again, and are refused.
            driver.run(resource -> driver.connection.setAutoCommit(false));
            driver.run(resource -> resource.start(xid, TMNOFLAGS));
        } catch (Failure failure) {
            releaseAfter(failure);
            throw failure;
        }
        synchronized (this) {
            branch = xid;
            started++;
            stage = Stage.ASSOCIATED;
        }
    }

    @Override
    public void end(BranchId xid, int flags) throws Failure {
        require(List.of(TMSUCCESS, TMFAIL, TMSUSPEND).contains(flags), XAER_INVAL, "bad flags");
        requireOpen(xid);
        requireOwn(xid);
        if (stage != Stage.SUSPENDED || flags == TMSUSPEND) {
            requireStage(Stage.ASSOCIATED);
        }
        Failure earlier = rollbackOnly;
        stage = flags == TMSUSPEND && earlier == null ? Stage.SUSPENDED : Stage.ENDED;
        if (earlier != null) {
            throw earlier;
        }
        if (flags == TMFAIL) {
            rollbackOnly = Failure.refusal(XA_RBROLLBACK, "the branch was ended as failed");
        }
    }

    @Override
    public int prepare(BranchId xid) throws Failure {
        endAtDriver(xid, driver.product.beforePrepare());
        int vote;
        try {
            vote = driver.ask(resource -> resource.prepare(xid));
            if (vote != XA_OK && vote != XA_RDONLY) {
                throw Failure.lost("the driver voted " + vote + ", which is no vote");
            }
        } catch (Failure failure) {
            throw afterFailedVote(failure);
        }
        if (vote == XA_RDONLY) {
            release();
            return vote;
        }
        synchronized (this) {
            stage = Stage.PREPARED;
        }
        if (interrupted) {
            // The manager follows with a rollback, which it repeats until the branch is gone.
            close();
            throw Failure.lost("the branch was interrupted while it prepared");
        }
        if (driver.product.isFreeAfterPrepare()) {
            release();
        }
        return vote;
    }

    @Override
    public void commit(BranchId xid, boolean onePhase) throws Failure {
        if (onePhase) {
            commitInOnePhase(xid);
            return;
        }
        require(!xid.equals(undone), XAER_PROTO, "the branch never voted");
        requireOpen(xid);
        if (xid.equals(branch)) {
            requireStage(Stage.PREPARED);
        }
        try {
            finish(xid, resource -> resource.commit(xid, false));
        } catch (Failure failure) {
            if (!driver.product.hadNothingToCommit(failure)) {
                throw failure;
            }
        }
    }

    private void commitInOnePhase(BranchId xid) throws Failure {
        endAtDriver(xid, null);
        try {
            driver.run(resource -> resource.commit(xid, true));
        } catch (Failure failure) {
            // Drivers say XAER_RMERR for any SQLException, so it does not prove a rollback.
            if (failure.xaCode != XAER_RMERR && !failure.isLoss()) {
                throw afterFailedVote(failure);
            }
            // No manager comes back to this branch, so if it has not committed, it must go now.
            driver.rollBackUnprepared(xid, false);
            close();
            throw failure.explaining(XAER_RMFAIL, "the commit may have happened");
        }
        release();
    }

    /** Ends the driver's association before a vote. If that fails, it rolls the branch back. */
    private void endAtDriver(BranchId xid, String lastSql) throws Failure {
        requireOpen(xid);
        requireOwn(xid);
        requireStage(Stage.ENDED);
        closeCursors();
        if (rollbackOnly == null) {
            try {
                if (lastSql != null) {
                    driver.run(resource -> driver.execute(lastSql));
                }
                driver.run(resource -> resource.end(xid, TMSUCCESS));
                voting = true;
                return;
            } catch (Failure failure) {
                markRollbackOnly(failure);
            }
        }
        Failure reason = rollbackOnly;
        rollBackUnprepared();
        throw reason;
    }

    /** A no vote gets no further call, but Derby keeps such a branch until it is rolled back. */
    private Failure afterFailedVote(Failure failure) {
        if (failure.isHeuristic() || failure.isLoss()) {
            releaseAfter(failure);
            return failure;
        }
        try {
            if (driver.product.rollsBackWhenAVoteFails() && !failure.sqlState.isEmpty()) {
                release();
            } else if (driver.scan().contains(branch)) {
                // The listed branch may be another connection's, and so is left to the manager.
                close();
                return failure.explaining(XAER_RMFAIL, "a branch with this XID is prepared");
            } else {
                rollBackUnprepared();
            }
        } catch (Failure unknown) {
            close();
            return failure.explaining(XAER_RMFAIL, "the branch may not be rolled back");
        }
        return failure.isRollback() ? failure : failure.explaining(XA_RBOTHER, "rolled back");
    }

    @Override
    public void rollback(BranchId xid) throws Failure {
        requireOpen(xid);
        if (!xid.equals(branch) || stage == Stage.PREPARED) {
            finish(xid, resource -> resource.rollback(xid));
            return;
        }
        requireStage(Stage.ENDED);
        Failure reason = rollbackOnly;
        rollBackUnprepared();
        if (reason != null && reason.isConflict()) {
            throw reason;
        }
    }

    private void rollBackUnprepared() throws Failure {
        closeCursors();
        if (driver.rollBackUnprepared(branch, !voting)) {
            release();
            return;
        }
        // Nothing can commit the branch now, and a database rolls it back when its session ends.
        voting = true;
        close();
        throw Failure.lost("the driver did not confirm the rollback, so its connection was closed");
    }

    @Override
    public void forget(BranchId xid) throws Failure {
        requireOpen(xid);
        require(!xid.equals(branch), XAER_PROTO, "the branch has no heuristic outcome");
        require(scan().contains(xid), XAER_NOTA, "the database lists no such branch");
        finish(xid, resource -> resource.forget(xid));
    }

    /** A call for a branch that is prepared, or that this connection knows nothing of. */
    private void finish(BranchId xid, Driver.Command command) throws Failure {
        boolean own = xid.equals(branch);
        if (!own && stage != Stage.FREE) {
            driver.runOnAnotherConnection(command);
            return;
        }
        try {
            driver.finish(command);
        } catch (Failure failure) {
            boolean gone = failure.isRollback() || failure.xaCode == XAER_NOTA;
            if (failure.isLoss() || own && (gone || failure.isHeuristic())) {
                releaseAfter(failure);
            }
            throw failure;
        }
        release();
    }

    @Override
    public Collection<BranchId> recover(int flags) throws Failure {
        require((flags & ~(TMSTARTRSCAN | TMENDRSCAN)) == 0, XAER_INVAL, "bad flags");
        requireOpen();
        boolean starts = (flags & TMSTARTRSCAN) != 0;
        require(starts || scanning, XAER_INVAL, "no scan is open");
        Collection<BranchId> listed = starts ? scan() : List.of();
        scanning = (flags & TMENDRSCAN) == 0;
        return listed;
    }

    private Collection<BranchId> scan() throws Failure {
        try {
            // Some drivers scan with a query, which must not become part of a transaction.
            return stage == Stage.FREE ? driver.scan() : driver.scanOnAnotherConnection();
        } catch (Failure failure) {
            if (failure.isLoss() && stage == Stage.FREE) {
                close();
            }
            throw failure;
        }
    }

    @Override
    public int timeout() {
        return 0;
    }

    /** The manager keeps the time. A driver's own timeout may not spare a prepared branch. */
    @Override
    public boolean setTimeout(int seconds) {
        return false;
    }

    @Override
    public Reply work(long owner, String sql, Work work) throws Failure {
        admit(owner);
        noteCloseError();
        if (rollbackOnly != null) {
            throw rollbackOnly;
        }
        Screen screen = new Screen(sql, driver.product);
        screen.check(stage != Stage.FREE);
        Reply reply;
        try {
            if (stage != Stage.FREE && driver.connection.getAutoCommit()) {
                throw new SQLException("the database has ended the transaction by itself", "40000");
            }
            reply = work.run();
        } catch (SQLException | RuntimeException error) {
            Failure failure = driver.statementFailure(error);
            demoted |= driver.product.saysReadOnly(failure);
            if (stage != Stage.FREE && failure.xaCode != Failure.NO_CODE) {
                markRollbackOnly(failure);
            }
            if (failure.isLoss() && !interrupted) {
                close();
            }
            requireOpen(failure);
            requireAutoCommit(screen, failure);
            throw failure;
        }
        requireOpen();
        requireAutoCommit(screen, null);
        return reply;
    }

    /** A procedure can leave a transaction open, and only the database can tell. */
    private void requireAutoCommit(Screen screen, Failure cause) throws Failure {
        if (stage == Stage.FREE && !screen.isPlain() && !driver.isInAutoCommit()) {
            close();
            String message = "the statement left a transaction open, which was rolled back";
            throw cause == null
                    ? Failure.refusal(XA_RBROLLBACK, message)
                    : cause.explaining(XA_RBROLLBACK, message);
        }
    }

    private void admit(long owner) throws Failure {
        requireOpen();
        if (owner == NO_BRANCH) {
            require(branch == null, XAER_PROTO, "the connection has an unfinished branch");
        } else {
            require(owner == association(), XAER_PROTO, "the client's branch is over or suspended");
        }
    }

    @Override
    public void beginLocal(long owner) throws Failure {
        admitLocal(owner);
        require(stage == Stage.FREE, XAER_PROTO, "a local transaction is open already");
        noteCloseError();
        try {
            driver.run(resource -> driver.connection.setAutoCommit(false));
        } catch (Failure failure) {
            close();
            throw failure;
        }
        stage = Stage.LOCAL;
    }

    @Override
    public void endLocal(long owner, boolean commit) throws Failure {
        admitLocal(owner);
        require(stage == Stage.LOCAL, XAER_PROTO, "no local transaction is open");
        closeCursors();
        try {
            if (commit && rollbackOnly != null) {
                throw rollbackOnly;
            } else if (commit) {
                driver.run(resource -> driver.connection.commit());
            }
        } finally {
            release();
        }
    }

    private void admitLocal(long owner) throws Failure {
        require(owner == NO_BRANCH, XAER_PROTO, "only the manager ends a branch's transaction");
        admit(owner);
    }

    private void closeCursors() {
        statements.closeCursors();
        noteCloseError();
    }

    /** A query runs on behind the rows that were read, and can lose a deadlock there. */
    private void noteCloseError() {
        Exception error = statements.takeCloseError();
        if (error != null && stage != Stage.FREE && rollbackOnly == null) {
            Failure failure = driver.statementFailure(error);
            if (failure.xaCode != Failure.NO_CODE) {
                markRollbackOnly(failure);
            }
        }
    }

    private void markRollbackOnly(Failure cause) {
        int code = cause.isRollback() ? cause.xaCode : cause.isLoss() ? XA_RBCOMMFAIL : XA_RBOTHER;
        rollbackOnly = cause.explaining(code, "the transaction can only roll back");
    }

    private void releaseAfter(Failure failure) {
        if (failure.isLoss()) {
            close();
        } else {
            release();
        }
    }

    /** Frees the connection for other work. The outcome stands even if that fails. */
    private void release() {
        synchronized (this) {
            branch = null;
            stage = Stage.FREE;
        }
        rollbackOnly = null;
        voting = false;
        try {
            driver.restoreAutoCommit();
        } catch (Failure unusable) {
            close();
        }
    }

    @Override
    public void close() {
        if (closed) {
            return;
        }
        closed = true;
        statements.closeCursors();
        if (branch != null && !voting && driver.rollBackUnprepared(branch, true)) {
            undone = branch;
        }
        if (stage != Stage.PREPARED) {
            driver.rollBackLocalWork();
        }
        driver.close();
    }

    private void requireOpen() throws Failure {
        requireOpen(Failure.closed());
    }

    private void requireOpen(Failure ifClosed) throws Failure {
        if (interrupted) {
            close();
            throw Failure.refusal(XA_RBTIMEOUT, "the transaction was interrupted");
        }
        if (closed) {
            throw ifClosed;
        }
    }

    /** A closed connection answers only for the branch that it is known to have rolled back. */
    private void requireOpen(BranchId xid) throws Failure {
        require(!xid.isNull(), XAER_INVAL, "the null XID names no branch");
        if (interrupted) {
            close();
        }
        if (xid.equals(undone)) {
            int code = interrupted ? XA_RBTIMEOUT : XA_RBCOMMFAIL;
            throw Failure.refusal(code, "the branch was rolled back, and its connection closed");
        }
        if (closed) {
            throw Failure.closed();
        }
    }

    private void requireOwn(BranchId xid) throws Failure {
        if (!xid.equals(branch)) {
            require(!scan().contains(xid), XAER_PROTO, "the branch is prepared");
            throw Failure.refusal(XAER_NOTA, "this connection has no such branch");
        }
    }

    private void requireStage(Stage expected) throws Failure {
        require(stage == expected, XAER_PROTO, "the branch is " + stage + ", not " + expected);
    }

    private static void require(boolean holds, int code, String otherwise) throws Failure {
        if (!holds) {
            throw Failure.refusal(code, otherwise);
        }
    }
}
