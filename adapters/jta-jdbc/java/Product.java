package jta.jdbc;

import java.sql.DatabaseMetaData;
import java.sql.SQLException;
import java.sql.SQLNonTransientConnectionException;
import java.sql.SQLRecoverableException;
import java.sql.SQLTransientConnectionException;
import javax.transaction.xa.XAException;

/** What is known of a database. For one that is not known, every answer is the cautious one. */
final class Product {
    enum Family {
        DERBY,
        H2,
        HSQLDB,
        POSTGRESQL,
        MARIADB,
        MYSQL,
        OTHER
    }

    // Derby gives the severity of an error as its vendor code.
    private static final int DERBY_TRANSACTION_SEVERITY = 30_000;
    private static final int DERBY_SESSION_SEVERITY = 40_000;

    private static final int MYSQL_RECORD_CHANGED = 1020;
    private static final int MYSQL_SYNTAX = 1064;
    private static final int MYSQL_LOCK_WAIT_TIMEOUT = 1205;
    private static final int MYSQL_PREVENTED_BY_OPTION = 1290;
    private static final int MYSQL_NO_SUCH_SAVEPOINT = 1305;
    private static final int MYSQL_ROLLED_BACK = 1402;
    private static final int MYSQL_DUPLICATE_XID = 1440;

    final String name;
    final Family family;
    final boolean definitionCommits;
    private final boolean embeddedDerby;

    private Product(DatabaseMetaData database) throws SQLException {
        name = database.getDatabaseProductName();
        family = family(name, database.getDatabaseProductVersion());
        definitionCommits = database.dataDefinitionCausesTransactionCommit();
        embeddedDerby = family == Family.DERBY && database.getDriverName().contains("Embedded");
    }

    static Product of(DatabaseMetaData database) throws SQLException {
        return new Product(database);
    }

    private static Family family(String name, String version) {
        switch (name) {
            case "Apache Derby":
                return Family.DERBY;
            case "H2":
                return Family.H2;
            case "HSQL Database Engine":
                return Family.HSQLDB;
            case "PostgreSQL":
                return Family.POSTGRESQL;
            case "MariaDB":
                return Family.MARIADB;
            case "MySQL":
                return version.contains("MariaDB") ? Family.MARIADB : Family.MYSQL;
            default:
                return Family.OTHER;
        }
    }

    boolean isMySqlOrMariaDb() {
        return family == Family.MARIADB || family == Family.MYSQL;
    }

    /** Whether a connection can take other work once it has prepared its branch. */
    boolean isFreeAfterPrepare() {
        return family == Family.DERBY || family == Family.POSTGRESQL;
    }

    /** Whether an error of the server at a vote means that the transaction is gone. */
    boolean rollsBackWhenAVoteFails() {
        return family == Family.POSTGRESQL;
    }

    /** MariaDB says that it rolled back a recovered branch if that had written nothing. */
    boolean hadNothingToCommit(Failure failure) {
        return family == Family.MARIADB && failure.vendorCode == MYSQL_ROLLED_BACK;
    }

    boolean saysReadOnly(Failure failure) {
        return failure.sqlState.equals("25006")
                || isMySqlOrMariaDb() && failure.vendorCode == MYSQL_PREVENTED_BY_OPTION;
    }

    /** Whether a branch that has ended and not voted outlives its connection. */
    boolean keepsEndedBranches() {
        return family == Family.DERBY;
    }

    /** The code that MariaDB's driver leaves out of an XAException, or NO_CODE. */
    int missingCode(SQLException cause) {
        if (!isMySqlOrMariaDb()) {
            return Failure.NO_CODE;
        } else if (cause.getErrorCode() == MYSQL_DUPLICATE_XID) {
            return XAException.XAER_DUPID;
        }
        return cause.getErrorCode() == MYSQL_SYNTAX ? XAException.XAER_INVAL : Failure.NO_CODE;
    }

    /** Derby's client cannot cancel, so only its server can end a statement that runs too long. */
    boolean needsQueryTimeout() {
        return family == Family.DERBY && !embeddedDerby;
    }

    /** Derby has no Statement.cancel. In other embedded databases an interrupt can close files. */
    boolean isStoppedByThreadInterrupt() {
        return embeddedDerby;
    }

    /**
     * The last SQL of a branch that is to be prepared, or null. PostgreSQL lets only the role that
     * prepared a branch finish it, and deferred triggers must still run in the application's role.
     */
    String beforePrepare() {
        return family == Family.POSTGRESQL
                ? "SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL role TO DEFAULT"
                : null;
    }

    /** Whether the connection is gone, so that nobody knows what became of the call. */
    boolean isLoss(SQLException error) {
        String state = Failure.stateOf(error);
        if (state.startsWith("08") || state.equals("40003")) {
            return true;
        }
        switch (family) {
            case DERBY:
                return error.getErrorCode() >= DERBY_SESSION_SEVERITY;
            case POSTGRESQL:
                return state.startsWith("57P");
            case MARIADB:
            case MYSQL:
                // MariaDB's driver uses the class of a lost connection for unrelated errors.
                return state.equals("70100") && error instanceof SQLNonTransientConnectionException;
            default:
                return error instanceof SQLNonTransientConnectionException
                        || error instanceof SQLTransientConnectionException
                        || error instanceof SQLRecoverableException;
        }
    }

    /** The XA_RB code of a conflict or a broken constraint, and NO_CODE for anything else. */
    int rollbackCode(SQLException error) {
        String state = Failure.stateOf(error);
        if (state.startsWith("23") || state.equals("40002")) {
            return XAException.XA_RBINTEGRITY;
        } else if (state.equals("40P01") || state.equals("40001") && isDeadlock40001()) {
            return XAException.XA_RBDEADLOCK;
        } else if (state.equals("40001") || isLockConflict(state, error.getErrorCode())) {
            return XAException.XA_RBTRANSIENT;
        }
        return state.startsWith("40") ? XAException.XA_RBROLLBACK : Failure.NO_CODE;
    }

    private boolean isDeadlock40001() {
        return family == Family.DERBY || isMySqlOrMariaDb();
    }

    private boolean isLockConflict(String state, int code) {
        switch (family) {
            case DERBY:
                return state.startsWith("40XL");
            case H2:
                return state.equals("HYT00") || state.equals("90131");
            case POSTGRESQL:
                return state.equals("55P03");
            case MARIADB:
            case MYSQL:
                return code == MYSQL_LOCK_WAIT_TIMEOUT || code == MYSQL_RECORD_CHANGED;
            default:
                return false;
        }
    }

    /** Whether the rest of the transaction is known to outlive this error. */
    boolean undoesOnlyTheStatement(SQLException error) {
        String state = Failure.stateOf(error);
        if (state.startsWith("40") || isLockConflict(state, error.getErrorCode())) {
            return false;
        }
        switch (family) {
            case DERBY:
                return error.getErrorCode() < DERBY_TRANSACTION_SEVERITY;
            case H2:
            case HSQLDB:
            case MARIADB:
            case MYSQL:
                // Cardinality, data, constraints, syntax and access, and an application's signal.
                return state.matches("(21|22|23|42|45)...");
            default:
                return false;
        }
    }

    /** Asks a database whose procedures can begin a transaction and leave it open. */
    boolean hasOpenTransaction(Driver driver) throws SQLException {
        if (!isMySqlOrMariaDb()) {
            return false;
        }
        driver.execute("SAVEPOINT jta_probe");
        try {
            driver.execute("RELEASE SAVEPOINT jta_probe");
            return true;
        } catch (SQLException error) {
            return error.getErrorCode() != MYSQL_NO_SUCH_SAVEPOINT;
        }
    }
}
