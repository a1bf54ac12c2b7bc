package jta.jdbc;

import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import javax.transaction.xa.XAException;

/** What the Rust process is told when a request fails. */
final class Failure extends Exception {
    private static final long serialVersionUID = 1L;
    private static final int MAX_CAUSES = 8;
    private static final int MAX_MESSAGE_LENGTH = 1 << 20;

    /** The XA code of a failure that leaves its transaction as it was. */
    static final int NO_CODE = 0;

    /** In the order in which error.rs reads them. */
    enum Kind {
        DATABASE,
        TRANSACTION,
        CONNECTION,
        INVALID,
        SETUP
    }

    final Kind kind;
    final int xaCode;
    final String sqlState;
    final int vendorCode;

    private Failure(Kind kind, int xaCode, String sqlState, int vendorCode, String message) {
        super(message, null, false, false);
        this.kind = kind;
        this.xaCode = xaCode;
        this.sqlState = sqlState;
        this.vendorCode = vendorCode;
    }

    static Failure refusal(int xaCode, String message) {
        return new Failure(Kind.TRANSACTION, xaCode, "", 0, message);
    }

    static Failure invalid(String message) {
        return new Failure(Kind.INVALID, NO_CODE, "", 0, message);
    }

    static Failure setup(String message) {
        return new Failure(Kind.SETUP, XAException.XAER_RMERR, "", 0, message);
    }

    static Failure lost(String message) {
        return new Failure(Kind.CONNECTION, XAException.XAER_RMFAIL, "", 0, message);
    }

    static Failure closed() {
        return lost("the connection is closed");
    }

    /** What a driver threw. The code says what that means for the transaction. */
    static Failure of(Throwable thrown, int xaCode) {
        Kind kind = xaCode == XAException.XAER_RMFAIL ? Kind.CONNECTION : Kind.DATABASE;
        SQLException cause = sqlCause(thrown);
        int vendorCode = cause == null ? 0 : cause.getErrorCode();
        return new Failure(kind, xaCode, stateOf(cause), vendorCode, describe(thrown));
    }

    /** The same cause, as the reason for another answer. */
    Failure explaining(int code, String consequence) {
        String message = consequence + ": " + getMessage();
        Kind newKind = code == XAException.XAER_RMFAIL ? Kind.CONNECTION : Kind.TRANSACTION;
        return new Failure(newKind, code, sqlState, vendorCode, message);
    }

    boolean isRollback() {
        return XAException.XA_RBBASE <= xaCode && xaCode <= XAException.XA_RBEND;
    }

    boolean isHeuristic() {
        return XAException.XA_HEURMIX <= xaCode && xaCode <= XAException.XA_HEURHAZ;
    }

    boolean isConflict() {
        return xaCode == XAException.XA_RBDEADLOCK || xaCode == XAException.XA_RBTRANSIENT;
    }

    boolean isLoss() {
        return xaCode == XAException.XAER_RMFAIL;
    }

    /** The first SQLException of the chain, or null. */
    static SQLException sqlCause(Throwable thrown) {
        for (Throwable cause : chain(thrown)) {
            if (cause instanceof SQLException) {
                return (SQLException) cause;
            }
        }
        return null;
    }

    static String stateOf(SQLException error) {
        return error == null || error.getSQLState() == null ? "" : error.getSQLState();
    }

    static List<Throwable> chain(Throwable thrown) {
        List<Throwable> chain = new ArrayList<>();
        for (Throwable link = thrown; link != null && chain.size() < MAX_CAUSES; ) {
            chain.add(link);
            Throwable next = null;
            if (link instanceof SQLException) {
                next = ((SQLException) link).getNextException();
            }
            link = next == null ? link.getCause() : next;
        }
        return chain;
    }

    static String describe(Throwable thrown) {
        StringBuilder all = new StringBuilder();
        for (Throwable link : chain(thrown)) {
            boolean usual = link instanceof SQLException || link instanceof XAException;
            String message = link.getMessage();
            if (message == null || all.indexOf(message) < 0) {
                all.append(all.length() == 0 ? "" : ": ");
                all.append(usual && message != null ? message : link.toString());
            }
        }
        // A text that was cut short could end in half a password, which nobody would recognise.
        return all.length() > MAX_MESSAGE_LENGTH ? thrown.getClass().getName() : all.toString();
    }
}
