package jta.jdbc;

import java.sql.SQLException;
import java.util.Collection;
import javax.transaction.xa.XAResource;

/** Passes every call to the driver as it is, so that the conformance kit sees the driver alone. */
final class DirectSession implements Session {
    private final Driver driver;

    DirectSession(Driver driver) {
        this.driver = driver;
    }

    @Override
    public long association() {
        return NO_BRANCH;
    }

    @Override
    public boolean isReusable() {
        return false;
    }

    @Override
    public boolean interrupt(BranchId xid) {
        return false;
    }

    @Override
    public void start(BranchId xid, int flags) throws Failure {
        driver.run(resource -> resource.start(xid, flags));
    }

    @Override
    public void end(BranchId xid, int flags) throws Failure {
        driver.run(resource -> resource.end(xid, flags));
    }

    @Override
    public int prepare(BranchId xid) throws Failure {
        return driver.ask(resource -> resource.prepare(xid));
    }

    @Override
    public void commit(BranchId xid, boolean onePhase) throws Failure {
        driver.run(resource -> resource.commit(xid, onePhase));
    }

    @Override
    public void rollback(BranchId xid) throws Failure {
        driver.run(resource -> resource.rollback(xid));
    }

    @Override
    public void forget(BranchId xid) throws Failure {
        driver.run(resource -> resource.forget(xid));
    }

    @Override
    public Collection<BranchId> recover(int flags) throws Failure {
        return driver.recover(flags);
    }

    @Override
    public int timeout() throws Failure {
        return driver.ask(XAResource::getTransactionTimeout);
    }

    @Override
    public boolean setTimeout(int seconds) throws Failure {
        return driver.ask(resource -> resource.setTransactionTimeout(seconds));
    }

    @Override
    public Reply work(long owner, String sql, Work work) throws Failure {
        try {
            return work.run();
        } catch (SQLException error) {
            throw driver.statementFailure(error);
        }
    }

    @Override
    public void beginLocal(long owner) throws Failure {
        driver.run(resource -> driver.connection.setAutoCommit(false));
    }

    @Override
    public void endLocal(long owner, boolean commit) throws Failure {
        if (commit) {
            driver.run(resource -> driver.connection.commit());
        }
        driver.restoreAutoCommit();
    }

    @Override
    public void close() {
        driver.close();
    }
}
