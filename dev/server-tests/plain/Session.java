import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.Arrays;
import java.util.Map;
import java.util.StringJoiner;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** One connection of a driver. Each method makes one call, prints it, and returns its answer. */
final class Session {
    static final String OK = "ok";

    private static final Map<Integer, String> CODES =
            Map.of(
                    0, "XAException with the code 0",
                    XAException.XA_RBROLLBACK, "XA_RBROLLBACK",
                    XAException.XAER_RMERR, "XAER_RMERR",
                    XAException.XAER_NOTA, "XAER_NOTA",
                    XAException.XAER_INVAL, "XAER_INVAL",
                    XAException.XAER_PROTO, "XAER_PROTO",
                    XAException.XAER_RMFAIL, "XAER_RMFAIL",
                    XAException.XAER_DUPID, "XAER_DUPID");

    private static int opened;

    final Connection connection;
    private final String name = "c" + ++opened;
    private final XAConnection physical;
    private final XAResource resource;

    /** A call that returns nothing. */
    interface Action {
        void run() throws XAException, SQLException;
    }

    /** A call with an answer. */
    interface Question {
        Object ask() throws XAException, SQLException;
    }

    Session(XADataSource source) throws SQLException {
        physical = source.getXAConnection();
        connection = physical.getConnection();
        resource = physical.getXAResource();
    }

    /** Makes the next connection c1 again. */
    static void countFromOne() {
        opened = 0;
    }

    String ask(String call, Question question) {
        String answer;
        try {
            answer = String.valueOf(question.ask());
        } catch (XAException error) {
            answer = CODES.getOrDefault(error.errorCode, "XA code " + error.errorCode);
        } catch (SQLException error) {
            answer = "SQL state " + error.getSQLState();
        }
        System.out.println(name + "." + call + " -> " + answer);
        return answer;
    }

    String run(String call, Action action) {
        return ask(
                call,
                () -> {
                    action.run();
                    return OK;
                });
    }

    String start(Xid xid) {
        return run("start(" + xid + ")", () -> resource.start(xid, XAResource.TMNOFLAGS));
    }

    String end(Xid xid) {
        return run("end(" + xid + ")", () -> resource.end(xid, XAResource.TMSUCCESS));
    }

    String fail(Xid xid) {
        return run("end(" + xid + ", TMFAIL)", () -> resource.end(xid, XAResource.TMFAIL));
    }

    String prepare(Xid xid) {
        Question vote = () -> resource.prepare(xid) == XAResource.XA_OK ? "XA_OK" : "XA_RDONLY";
        return ask("prepare(" + xid + ")", vote);
    }

    String commit(Xid xid) {
        return run("commit(" + xid + ")", () -> resource.commit(xid, false));
    }

    String commitInOnePhase(Xid xid) {
        return run("commit(" + xid + ", one phase)", () -> resource.commit(xid, true));
    }

    String rollback(Xid xid) {
        return run("rollback(" + xid + ")", () -> resource.rollback(xid));
    }

    String recover() {
        int flags = XAResource.TMSTARTRSCAN | XAResource.TMENDRSCAN;
        return ask(
                "recover()",
                () -> {
                    Xid[] xids = resource.recover(flags);
                    return Arrays.toString(Arrays.stream(xids).map(Branch::nameOf).toArray());
                });
    }

    String setTimeout(int seconds) {
        String call = "setTransactionTimeout(" + seconds + ")";
        return ask(call, () -> resource.setTransactionTimeout(seconds));
    }

    String close() {
        return run("close()", physical::close);
    }

    String insert(int id) {
        return run("insert(" + id + ")", () -> execute("INSERT INTO plain VALUES (" + id + ")"));
    }

    /** The ids in the table. */
    String select() {
        return ask(
                "select()",
                () -> {
                    StringJoiner ids = new StringJoiner(", ", "[", "]");
                    try (Statement statement = connection.createStatement();
                            ResultSet rows = statement.executeQuery("SELECT id FROM plain")) {
                        while (rows.next()) {
                            ids.add(rows.getString(1));
                        }
                    }
                    return ids;
                });
    }

    void execute(String sql) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.execute(sql);
        }
    }

    /** Takes a new branch that inserts a row as far as its vote, and says whether that is yes. */
    boolean vote(Xid xid, int id) {
        return start(xid).equals(OK)
                && insert(id).equals(OK)
                && end(xid).equals(OK)
                && prepare(xid).equals("XA_OK");
    }
}
