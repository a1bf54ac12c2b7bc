package jta.jdbc;

import java.sql.SQLException;
import java.util.List;
import java.util.UUID;

/** Names a database's data in a way that outlasts a restart or a move to another host. */
final class Identity {
    private static final String TABLE = "jta_jdbc_identity";

    private Identity() {}

    static String of(Driver driver, Settings settings) throws Failure {
        if (settings.identity != null) {
            return "named:" + settings.identity;
        }
        try {
            return read(driver, settings.inspecting);
        } catch (SQLException error) {
            Failure cause = driver.statementFailure(error);
            throw cause.isLoss()
                    ? cause
                    : Failure.setup(
                            "cannot tell the identity of the database: "
                                    + cause.getMessage()
                                    + "; grant the right, or give the source an identity");
        }
    }

    private static String read(Driver driver, boolean inspecting) throws SQLException {
        switch (driver.product.family) {
            case DERBY:
                // Derby gives its own procedures new UUIDs in each database that it creates.
                return "derby:"
                        + required(
                                driver,
                                "SELECT ALIASID FROM SYS.SYSALIASES WHERE SYSTEMALIAS = FALSE"
                                        + " AND ALIAS = 'SYSCS_FREEZE_DATABASE' WITH UR");
            case HSQLDB:
                return "hsqldb:" + required(driver, "VALUES DATABASE_NAME()");
            case POSTGRESQL:
                return "postgres:"
                        + required(
                                driver,
                                "SELECT system_identifier || ':' || oid"
                                        + " FROM pg_control_system(), pg_database"
                                        + " WHERE datname = current_database()");
            case MYSQL:
                return "mysql:" + required(driver, "SELECT @@global.server_uuid");
            case MARIADB:
                // A replica has the same rows, and other prepared branches.
                return stored(driver, required(driver, "SELECT @@global.server_id"), inspecting);
            default:
                return stored(driver, "0", inspecting);
        }
    }

    private static String required(Driver driver, String query) throws SQLException {
        String value = driver.value(query);
        if (value == null) {
            throw new SQLException("no answer to " + query);
        }
        return value;
    }

    /** Connections that race to create the table or its row all read the winner's. */
    private static String stored(Driver driver, String server, boolean inspecting)
            throws SQLException {
        String query = "SELECT id FROM " + TABLE + " WHERE server_id = " + Long.parseLong(server);
        try {
            return "jdbc:" + required(driver, query);
        } catch (SQLException absent) {
            if (driver.product.isLoss(absent)) {
                throw absent;
            }
        }
        if (inspecting || isReplica(driver)) {
            return "jdbc:unnamed";
        }
        SQLException refusal = null;
        String columns = " (server_id DECIMAL(10) NOT NULL PRIMARY KEY, id CHAR(36) NOT NULL)";
        String insert =
                String.format("INSERT INTO %s VALUES (%s, '%s')", TABLE, server, UUID.randomUUID());
        for (String sql : List.of("CREATE TABLE " + TABLE + columns, insert)) {
            try {
                driver.execute(sql);
            } catch (SQLException error) {
                refusal = refusal == null ? error : refusal;
            }
        }
        try {
            String identity = required(driver, query);
            if (driver.product.family == Product.Family.H2) {
                // H2 writes a commit to its file only after a delay.
                checkpoint(driver);
            }
            return "jdbc:" + identity;
        } catch (SQLException error) {
            throw refusal == null ? error : refusal;
        }
    }

    private static void checkpoint(Driver driver) {
        try {
            driver.execute("CHECKPOINT SYNC");
        } catch (SQLException notAnAdministrator) {
            // The row is written within a second in any case.
        }
    }

    /** Whether a branch's absence proves nothing here. */
    static boolean isReplica(Driver driver) throws SQLException {
        switch (driver.product.family) {
            case POSTGRESQL:
                return "t".equals(driver.value("SELECT pg_is_in_recovery()"));
            case MARIADB:
            case MYSQL:
                return !required(driver, "SELECT @@global.read_only").matches("0|OFF");
            default:
                return driver.connection.getMetaData().isReadOnly();
        }
    }
}
