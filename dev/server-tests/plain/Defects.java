import java.io.ByteArrayOutputStream;
import java.io.PrintStream;
import java.net.URI;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.List;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.FutureTask;
import java.util.concurrent.TimeUnit;
import java.util.function.BiFunction;
import javax.sql.XADataSource;
import javax.transaction.xa.Xid;

/**
 * Shows one defect of a JDBC driver, with nothing but the JDK and that driver.
 *
 * <p>It takes the name of a method below, an XADataSource and the URL of an empty database. It
 * prints each call with its answer, and exits with 0 only if it has seen the defect.
 */
public final class Defects {
    private static final String OK = Session.OK;
    private static final Xid X1 = new Branch("x1", "b");
    private static final Xid X2 = new Branch("x2", "b");

    private final String[] arguments;
    private final XADataSource source;

    private Defects(String[] arguments) throws ReflectiveOperationException {
        this.arguments = arguments;
        source = (XADataSource) Class.forName(arguments[1]).getConstructor().newInstance();
        String url = arguments[2];
        if (url.startsWith("jdbc:derby:")) {
            String place = url.substring("jdbc:derby:".length(), url.indexOf(';'));
            if (place.startsWith("//")) {
                URI server = URI.create(place);
                set("setServerName", server.getHost());
                int port = server.getPort();
                source.getClass().getMethod("setPortNumber", int.class).invoke(source, port);
                place = server.getPath().substring(1);
            }
            set("setDatabaseName", place);
            set("setCreateDatabase", "create");
        } else {
            set("setUrl", url);
        }
    }

    /** Takes the defect, the class of the data source, and the URL. */
    public static void main(String[] arguments) throws ReflectiveOperationException {
        Object seen = Defects.class.getDeclaredMethod(arguments[0]).invoke(new Defects(arguments));
        System.out.flush();
        Runtime.getRuntime().halt(seen.equals(true) ? 0 : 1);
    }

    private void set(String setter, String value) throws ReflectiveOperationException {
        source.getClass().getMethod(setter, String.class).invoke(source, value);
    }

    private Session connect() throws SQLException {
        return new Session(source);
    }

    /** The first connection, with the table in place. */
    private Session first() throws SQLException {
        Session session = connect();
        session.execute("CREATE TABLE plain (id INT NOT NULL PRIMARY KEY)");
        return session;
    }

    private static void pause(int seconds) throws InterruptedException {
        System.out.println("(" + seconds + " seconds pass)");
        TimeUnit.SECONDS.sleep(seconds);
    }

    boolean timeoutEndsAPreparedBranch() throws SQLException, InterruptedException {
        Session c1 = first();
        c1.setTimeout(10);
        boolean prepared = c1.vote(X1, 1);
        pause(15);
        return prepared && c1.commit(X1).equals("XAER_NOTA") && c1.select().equals("[]");
    }

    boolean closeKeepsABranchWithoutAVote() throws SQLException {
        Session c1 = first();
        c1.start(X1);
        c1.insert(1);
        c1.end(X1);
        return c1.close().equals(OK) && connect().start(X1).equals("XAER_DUPID");
    }

    boolean closeKeepsALocalTransaction() throws SQLException {
        Session c1 = first();
        Session c2 = connect();
        c2.execute("CALL SYSCS_UTIL.SYSCS_SET_DATABASE_PROPERTY('derby.locks.waitTimeout', '1')");
        c1.run("setAutoCommit(false)", () -> c1.connection.setAutoCommit(false));
        c1.insert(1);
        c1.close();
        return c2.insert(1).equals("SQL state 40XL1");
    }

    boolean racingCallsBothSucceed() throws Exception {
        return succeedsBesideACommit(Session::rollback);
    }

    boolean oneBranchCommitsTwice() throws Exception {
        return succeedsBesideACommit(Session::commit);
    }

    /** Prints only the round in which it happens. */
    private boolean succeedsBesideACommit(BiFunction<Session, Xid, String> call) throws Exception {
        first();
        PrintStream out = System.out;
        for (int round = 1; round <= 100_000; round++) {
            ByteArrayOutputStream trace = new ByteArrayOutputStream();
            System.setOut(new PrintStream(trace));
            Session.countFromOne();
            Session c1 = connect();
            Session c2 = connect();
            Xid xid = new Branch("x1", "round " + round);
            boolean prepared = c1.vote(xid, 1);
            System.out.println("(two threads make the next two calls at once)");
            CyclicBarrier barrier = new CyclicBarrier(2);
            FutureTask<String> rival =
                    new FutureTask<>(
                            () -> {
                                barrier.await();
                                return call.apply(c2, xid);
                            });
            new Thread(rival).start();
            barrier.await();
            boolean committed = c1.commit(xid).equals(OK);
            if (rival.get().equals(OK) && committed && prepared) {
                trace.writeTo(out);
                out.flush();
                return true;
            }
            c2.execute("DELETE FROM plain");
            c1.close();
            c2.close();
        }
        return false;
    }

    boolean noVoteKeepsTheBranch() throws SQLException {
        Session c1 = first();
        c1.start(X1);
        c1.insert(1);
        c1.fail(X1);
        return c1.prepare(X1).equals("XA_RBROLLBACK") && connect().start(X1).equals("XAER_DUPID");
    }

    boolean cancelIsNotSupported() throws SQLException {
        Session c1 = first();
        Statement statement = c1.connection.createStatement();
        return c1.run("statement.cancel()", statement::cancel).equals("SQL state 0A000");
    }

    boolean cancelLeavesALockWait() throws SQLException, InterruptedException {
        Session c1 = first();
        Session c2 = connect();
        if (arguments[2].startsWith("jdbc:h2:")) {
            c2.execute("SET LOCK_TIMEOUT 60000");
        }
        c1.start(X1);
        c1.insert(1);
        c2.start(X2);
        String insert = "INSERT INTO plain VALUES (1)";
        PreparedStatement statement = c2.connection.prepareStatement(insert);
        Thread writer = new Thread(() -> c2.run("insert(1)", statement::execute));
        writer.start();
        System.out.println("c2.insert(1) waits for the lock");
        pause(3);
        System.out.println("another thread calls cancel() on that PreparedStatement");
        new Thread(() -> c2.run("cancel()", statement::cancel)).start();
        TimeUnit.SECONDS.sleep(1);
        pause(5);
        System.out.println("c2.insert(1) " + (writer.isAlive() ? "still waits" : "has ended"));
        return writer.isAlive();
    }

    boolean closeRollsBackAPreparedBranch() throws SQLException {
        Session c1 = first();
        Session c2 = connect();
        return c1.vote(X1, 1)
                && c2.recover().equals("[x1]")
                && c1.close().equals(OK)
                && c2.recover().equals("[]")
                && c2.select().equals("[]");
    }

    boolean commitAfterCloseCommitsNothing() throws SQLException {
        Session c1 = first();
        Session c2 = connect();
        return c1.vote(X1, 1)
                && c1.close().equals(OK)
                && c2.commit(X1).equals(OK)
                && c2.select().equals("[]");
    }

    boolean crashLosesAPreparedBranch() throws Exception {
        String java = ProcessHandle.current().info().command().orElseThrow();
        String classPath = System.getProperty("java.class.path");
        ProcessBuilder earlier = new ProcessBuilder(java, "-cp", classPath, "Defects");
        earlier.command().addAll(List.of("prepareAndHalt", arguments[1], arguments[2]));
        if (earlier.inheritIO().start().waitFor() != 0) {
            return false;
        }
        System.out.println("(the JVM halts, and another starts)");
        Session c1 = connect();
        return c1.recover().equals("[]") && c1.select().equals("[2]");
    }

    /** The committed row 2 shows that the database does reach its disk. */
    boolean prepareAndHalt() throws SQLException {
        Session c1 = first();
        return c1.insert(2).equals(OK) && c1.vote(X1, 1);
    }

    boolean unknownXidGivesCodeZero() throws SQLException {
        return first().commit(X1).equals("XAException with the code 0");
    }

    boolean duplicateXidGivesCodeZero() throws SQLException {
        return first().start(X1).equals(OK)
                && connect().start(X1).equals("XAException with the code 0");
    }

    boolean rollbackOfAnUnknownXidSucceeds() throws SQLException {
        return first().rollback(X1).equals(OK);
    }

    boolean rollbackFromAnotherConnectionDoesNothing() throws SQLException {
        Session c1 = first();
        Session c2 = connect();
        return c1.vote(X1, 1)
                && c2.rollback(X1).equals(OK)
                && c1.commit(X1).equals(OK)
                && c2.select().equals("[1]");
    }

    boolean oneXidIsPreparedTwice() throws SQLException {
        return first().vote(X1, 1) && connect().vote(X1, 2);
    }

    boolean emptyPreparedBranchIsNotListed() throws SQLException {
        Session c1 = first();
        c1.start(X1);
        c1.end(X1);
        return c1.prepare(X1).equals("XA_OK") && c1.recover().equals("[]");
    }

    boolean connectionIsStuckAfterAnotherCommits() throws SQLException {
        Session c1 = first();
        Session c2 = connect();
        return c1.vote(X1, 1)
                && c2.recover().equals("[x1]")
                && c2.commit(X1).equals(OK)
                && !c1.start(X2).equals(OK);
    }

    boolean emptyQualifierIsRefused() throws SQLException {
        return !first().start(new Branch("x1", "")).equals(OK);
    }

    boolean failedTransactionIsReportedAsCommitted() throws SQLException {
        Session c1 = first();
        c1.start(X1);
        c1.insert(1);
        c1.insert(1);
        c1.end(X1);
        return c1.commitInOnePhase(X1).equals(OK) && c1.select().equals("[]");
    }

    boolean emptyBranchIsReportedAsRolledBack() throws SQLException, InterruptedException {
        Session c1 = first();
        c1.start(X1);
        c1.end(X1);
        boolean prepared = c1.prepare(X1).equals("XA_OK") && c1.close().equals(OK);
        pause(3);
        return prepared && connect().commit(X1).equals("XA_RBROLLBACK");
    }
}
