package jta.jdbc;

import static javax.transaction.xa.XAException.XAER_NOTA;
import static javax.transaction.xa.XAException.XAER_OUTSIDE;
import static javax.transaction.xa.XAException.XAER_RMERR;
import static javax.transaction.xa.XAException.XAER_RMFAIL;
import static javax.transaction.xa.XAException.XA_HEURHAZ;
import static javax.transaction.xa.XAException.XA_RBBASE;
import static javax.transaction.xa.XAException.XA_RBEND;
import static javax.transaction.xa.XAException.XA_RBOTHER;
import static javax.transaction.xa.XAException.XA_RBROLLBACK;
import static javax.transaction.xa.XAException.XA_RETRY;

import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.Collection;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Set;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** One connection of the user's driver. It turns whatever the driver throws into a failure. */
final class Driver implements AutoCloseable {
    /** A call with no result. */
    interface Command {
        void run(XAResource resource) throws XAException, SQLException;
    }

    /** A call with a result. */
    interface Question<T> {
        T ask(XAResource resource) throws XAException, SQLException;
    }

    final Connection connection;
    final Product product;
    private final XADataSource source;
    private final XAConnection physical;
    private final XAResource resource;

    Driver(XADataSource source) throws SQLException {
        this.source = source;
        physical = source.getXAConnection();
        try {
            connection = physical.getConnection();
            resource = physical.getXAResource();
            connection.setAutoCommit(true);
            product = Product.of(connection.getMetaData());
        } catch (SQLException | RuntimeException error) {
            close();
            throw error;
        }
    }

    void run(Command command) throws Failure {
        ask(
                resource -> {
                    command.run(resource);
                    return null;
                });
    }

    /**
     * Runs a call for a branch that may be prepared. A conflict, such as a wait for the lock of a
     * backup, leaves that branch as it was, so only the driver's own code says that it rolled back.
     */
    void finish(Command command) throws Failure {
        ask(
                resource -> {
                    command.run(resource);
                    return null;
                },
                false);
    }

    <T> T ask(Question<T> question) throws Failure {
        return ask(question, true);
    }

    private <T> T ask(Question<T> question, boolean conflictRollsBack) throws Failure {
        try {
            return question.ask(resource);
        } catch (XAException error) {
            Failure failure = Failure.of(error, codeOf(error, conflictRollsBack));
            if (isErrorCode(error.errorCode) || !failure.isLoss()) {
                throw failure;
            }
            throw failure.explaining(XAER_RMFAIL, "XAException with the code " + error.errorCode);
        } catch (SQLException error) {
            int code = product.isLoss(error) ? XAER_RMFAIL : product.rollbackCode(error);
            throw Failure.of(error, code == Failure.NO_CODE ? XAER_RMERR : code);
        } catch (RuntimeException | LinkageError error) {
            throw Failure.of(error, XAER_RMFAIL);
        }
    }

    /** The cause often says more than the code: that the connection failed, or of a conflict. */
    private int codeOf(XAException error, boolean conflictRollsBack) {
        int code = error.errorCode;
        SQLException cause = Failure.sqlCause(error);
        if (cause != null && product.isLoss(cause)) {
            return XAER_RMFAIL;
        }
        boolean vague = code == XAER_RMERR || code == XAER_RMFAIL || code == XA_RBROLLBACK;
        int rollback = cause == null ? Failure.NO_CODE : product.rollbackCode(cause);
        if (conflictRollsBack && rollback != Failure.NO_CODE && (vague || !isErrorCode(code))) {
            return rollback;
        }
        if (code == XAER_RMFAIL && product.family == Product.Family.POSTGRESQL) {
            // pgjdbc gives this code to a refusal by the server too, which has an SQL state.
            return Failure.stateOf(cause).isEmpty() ? XAER_RMFAIL : XAER_RMERR;
        }
        if (!isErrorCode(code) && cause != null) {
            code = product.missingCode(cause);
        }
        return isErrorCode(code) ? code : XAER_RMFAIL;
    }

    /** H2, HSQLDB and MariaDB's driver throw exceptions with the code 0, which is XA_OK. */
    private static boolean isErrorCode(int code) {
        return XAER_OUTSIDE <= code && code <= XAER_RMERR
                || XA_RETRY <= code && code <= XA_HEURHAZ
                || XA_RBBASE <= code && code <= XA_RBEND;
    }

    /** The failure has an XA code if the statement's transaction cannot go on. */
    Failure statementFailure(Exception error) {
        if (!(error instanceof SQLException)) {
            return Failure.of(error, XAER_RMFAIL);
        }
        SQLException cause = (SQLException) error;
        // The error of a batch can have a state of its own, and the real one behind it.
        for (Throwable link : Failure.chain(error)) {
            if (link instanceof SQLException) {
                SQLException behind = (SQLException) link;
                if (product.isLoss(behind)) {
                    return Failure.of(error, XAER_RMFAIL);
                }
                cause = Failure.stateOf(behind).startsWith("40") ? behind : cause;
            }
        }
        if (product.undoesOnlyTheStatement(cause)) {
            return Failure.of(error, Failure.NO_CODE);
        }
        int code = product.rollbackCode(cause);
        return Failure.of(error, code == Failure.NO_CODE ? XA_RBOTHER : code);
    }

    List<BranchId> recover(int flags) throws Failure {
        return ask(
                resource -> {
                    List<BranchId> listed = new ArrayList<>();
                    Xid[] xids = resource.recover(flags);
                    for (Xid xid : xids == null ? new Xid[0] : xids) {
                        listed.add(BranchId.of(xid));
                    }
                    return listed;
                });
    }

    /** Some drivers list their branches in steps, some all at the start, some all at each step. */
    Collection<BranchId> scan() throws Failure {
        Set<BranchId> all = new LinkedHashSet<>();
        int flags = XAResource.TMSTARTRSCAN;
        while (all.addAll(recover(flags))) {
            flags = XAResource.TMNOFLAGS;
        }
        all.addAll(recover(XAResource.TMENDRSCAN));
        return all;
    }

    Collection<BranchId> scanOnAnotherConnection() throws Failure {
        try (Driver other = another()) {
            return other.scan();
        }
    }

    void runOnAnotherConnection(Command command) throws Failure {
        try (Driver other = another()) {
            other.finish(command);
        }
    }

    private Driver another() throws Failure {
        return ask(resource -> new Driver(source));
    }

    /** Returns whether the branch is known to be gone. */
    boolean rollBackUnprepared(BranchId xid, boolean associated) {
        if (associated) {
            try {
                // Every driver takes TMSUCCESS, and the rollback follows in any case.
                run(resource -> resource.end(xid, XAResource.TMSUCCESS));
            } catch (Failure ignored) {
                // The answer to the rollback tells what became of the branch.
            }
        }
        Command rollback = resource -> resource.rollback(xid);
        try {
            try {
                finish(rollback);
            } catch (Failure failure) {
                if (!failure.isLoss() || !product.keepsEndedBranches()) {
                    throw failure;
                }
                runOnAnotherConnection(rollback);
            }
            return true;
        } catch (Failure failure) {
            return failure.isRollback() || failure.xaCode == XAER_NOTA;
        }
    }

    /** Switching auto-commit on would commit whatever is open, so that is rolled back first. */
    void restoreAutoCommit() throws Failure {
        run(
                resource -> {
                    if (!connection.getAutoCommit()) {
                        connection.rollback();
                        connection.setAutoCommit(true);
                    }
                });
    }

    /** Some drivers commit when they are closed. */
    void rollBackLocalWork() {
        try {
            if (!connection.getAutoCommit()) {
                connection.rollback();
            }
        } catch (SQLException | RuntimeException ignored) {
            // The connection has failed, or the driver knows that nothing local is open.
        }
    }

    boolean isInAutoCommit() {
        try {
            return connection.getAutoCommit() && !product.hasOpenTransaction(this);
        } catch (SQLException | RuntimeException unknown) {
            return false;
        }
    }

    void execute(String sql) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.execute(sql);
        }
    }

    /** The first value of a query, or null if it has no row. */
    String value(String sql) throws SQLException {
        try (Statement statement = connection.createStatement();
                ResultSet rows = statement.executeQuery(sql)) {
            return rows.next() ? rows.getString(1) : null;
        }
    }

    /** Breaks the connection from another thread, which may have to wait for the driver. */
    void abort() {
        if (product.family == Product.Family.DERBY) {
            // Its abort stops no statement, and leaves a branch that can no longer be rolled back.
            return;
        }
        try {
            connection.abort(Bridge.BACKGROUND);
        } catch (SQLException | RuntimeException | LinkageError unsupported) {
            close();
        }
    }

    @Override
    public void close() {
        try {
            physical.close();
        } catch (SQLException | RuntimeException ignored) {
            // Nothing more can be done for a connection that cannot be closed.
        }
    }
}
