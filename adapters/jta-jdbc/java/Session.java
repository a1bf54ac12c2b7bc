package jta.jdbc;

import java.sql.SQLException;
import java.util.Collection;

/**
 * The transactions of one connection. Only its worker calls it, except where a method says
 * otherwise. The XA methods are those of {@link javax.transaction.xa.XAResource}.
 */
interface Session {
    /** The owner of work that belongs to no branch. */
    long NO_BRANCH = 0;

    /** The number of the branch that is associated now. Any thread may ask. */
    long association();

    /** Whether a pool may lend the connection again. Any thread may ask. */
    boolean isReusable();

    /**
     * Refuses all further work if the connection works for this branch and that has not voted, and
     * says whether it did. Any thread may call it, and then has the worker {@link #close}.
     */
    boolean interrupt(BranchId xid);

    void start(BranchId xid, int flags) throws Failure;

    void end(BranchId xid, int flags) throws Failure;

    int prepare(BranchId xid) throws Failure;

    void commit(BranchId xid, boolean onePhase) throws Failure;

    void rollback(BranchId xid) throws Failure;

    void forget(BranchId xid) throws Failure;

    Collection<BranchId> recover(int flags) throws Failure;

    int timeout() throws Failure;

    boolean setTimeout(int seconds) throws Failure;

    /** Runs the application's work if its owner is the association. Fetching rows has no SQL. */
    Reply work(long owner, String sql, Work work) throws Failure;

    void beginLocal(long owner) throws Failure;

    void endLocal(long owner, boolean commit) throws Failure;

    /** Closes the connection. It may be called again. */
    void close();

    /** A statement, or the next rows of one. */
    interface Work {
        Reply run() throws SQLException, Failure;
    }
}
