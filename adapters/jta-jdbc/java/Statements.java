package jta.jdbc;

import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicBoolean;

/** Runs the statements of one connection, and keeps the results that have rows left. */
final class Statements {
    private static final int MAX_CURSORS = 64;
    private static final int BATCH_ROWS = 256;
    private static final int BATCH_BYTES = 1 << 20;
    private static final long NO_CURSOR = 0;

    private final Driver driver;
    private final Values values;
    private final int timeoutSeconds;
    private final Map<Long, Cursor> cursors = new HashMap<>();
    private final AtomicBoolean cancelling = new AtomicBoolean();
    private long opened;
    /** What closing a cursor threw, which no caller has seen, or null. */
    private Exception closeError;

    // Guarded by this. Both are null between calls.
    private Thread caller;
    private Statement running;

    private static final class Cursor {
        final Statement statement;
        final ResultSet rows;
        final int[] types;

        Cursor(Statement statement, ResultSet rows, int[] types) {
            this.statement = statement;
            this.rows = rows;
            this.types = types;
        }
    }

    Statements(Driver driver, int timeoutSeconds) {
        this.timeoutSeconds = timeoutSeconds;
        this.driver = driver;
        values = new Values(driver.product);
    }

    Reply run(String sql, Request request) throws SQLException, Failure {
        boolean query = request.operation == Request.Operation.QUERY;
        if (query && cursors.size() >= MAX_CURSORS) {
            throw Failure.invalid("a connection has at most " + MAX_CURSORS + " results open");
        }
        PreparedStatement statement = null;
        boolean kept = false;
        try {
            // Derby can wait for a lock while it compiles.
            enter(null);
            statement = driver.connection.prepareStatement(sql);
            enter(statement);
            if (driver.product.needsQueryTimeout()) {
                statement.setQueryTimeout(timeoutSeconds);
            }
            if (request.operation == Request.Operation.EXECUTE_BATCH) {
                return executeBatch(statement, request);
            }
            values.bind(statement, request);
            statement.setFetchSize(query ? BATCH_ROWS : 0);
            boolean hasRows = statement.execute();
            if (!query) {
                return new Reply().putLong(hasRows ? drain(statement) : count(statement));
            } else if (!hasRows) {
                return new Reply().putTexts(List.of()).putBoolean(false).putLong(NO_CURSOR);
            }
            Reply first = openCursor(statement);
            kept = true;
            return first;
        } finally {
            leave();
            if (statement != null && !kept) {
                statement.close();
            }
        }
    }

    private static long count(Statement statement) throws SQLException {
        return Math.max(0, statement.getUpdateCount());
    }

    /** Some databases do the work, and meet its errors, only as the rows are read. */
    private static long drain(Statement statement) throws SQLException {
        long count = 0;
        for (ResultSet rows = statement.getResultSet(); rows.next(); ) {
            count++;
        }
        return count;
    }

    private Reply executeBatch(PreparedStatement statement, Request request)
            throws SQLException, Failure {
        int sets = request.readInt();
        for (int set = 0; set < sets; set++) {
            statement.clearParameters();
            values.bind(statement, request);
            statement.addBatch();
        }
        long total = 0;
        for (int count : sets == 0 ? new int[0] : statement.executeBatch()) {
            total += Math.max(0, count);
        }
        return new Reply().putLong(total);
    }

    private Reply openCursor(Statement statement) throws SQLException, Failure {
        ResultSet rows = statement.getResultSet();
        ResultSetMetaData columns = rows.getMetaData();
        List<String> labels = new ArrayList<>();
        int[] types = new int[columns.getColumnCount()];
        for (int column = 1; column <= types.length; column++) {
            labels.add(columns.getColumnLabel(column));
            types[column - 1] = Values.typeOf(columns, column);
        }
        cursors.put(++opened, new Cursor(statement, rows, types));
        return nextBatch(opened, new Reply().putTexts(labels));
    }

    Reply fetch(long id) throws SQLException, Failure {
        if (!cursors.containsKey(id)) {
            throw Failure.invalid("the rows were closed when a transaction began or ended");
        }
        try {
            enter(cursors.get(id).statement);
            return nextBatch(id, new Reply());
        } finally {
            leave();
        }
    }

    /** Writes each row after a true, then a false, then the cursor if rows may be left. */
    private Reply nextBatch(long id, Reply reply) throws SQLException, Failure {
        Cursor cursor = cursors.get(id);
        boolean open = false;
        try {
            for (int count = 0; count < BATCH_ROWS && reply.size() < BATCH_BYTES; count++) {
                if (!cursor.rows.next()) {
                    // In auto-commit, closing can be what commits, so its error counts.
                    cursor.statement.close();
                    return reply.putBoolean(false).putLong(NO_CURSOR);
                }
                reply.putBoolean(true);
                for (int column = 1; column <= cursor.types.length; column++) {
                    values.read(cursor.rows, column, cursor.types[column - 1], reply);
                }
            }
            reply.putBoolean(false).putLong(id).requireFit();
            open = true;
            return reply;
        } finally {
            if (!open) {
                closeCursor(id);
            }
        }
    }

    void closeCursor(long id) {
        Cursor cursor = cursors.remove(id);
        try {
            if (cursor != null) {
                cursor.statement.close();
            }
        } catch (SQLException | RuntimeException error) {
            closeError = closeError == null ? error : closeError;
        }
    }

    /** Returns the first error from closing a cursor since the last call, or null. */
    Exception takeCloseError() {
        Exception error = closeError;
        closeError = null;
        return error;
    }

    void closeCursors() {
        List.copyOf(cursors.keySet()).forEach(this::closeCursor);
    }

    private synchronized void enter(Statement statement) {
        caller = Thread.currentThread();
        running = statement;
    }

    private synchronized void leave() {
        caller = null;
        running = null;
        // An interrupt that came too late must not hit the next call.
        Thread.interrupted();
    }

    /** Asks the running statement to stop, from any thread. Never waits. */
    synchronized void cancel() {
        if (caller != null && driver.product.isStoppedByThreadInterrupt()) {
            caller.interrupt();
        } else if (running != null && !cancelling.getAndSet(true)) {
            Statement statement = running;
            Bridge.BACKGROUND.execute(
                    () -> {
                        try {
                            statement.cancel();
                        } catch (SQLException | RuntimeException ignored) {
                            // If the statement goes on, the worker aborts its connection.
                        } finally {
                            cancelling.set(false);
                        }
                    });
        }
    }
}
