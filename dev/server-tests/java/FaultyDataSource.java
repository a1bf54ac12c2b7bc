import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.PrintWriter;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.lang.reflect.Proxy;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.util.Set;
import java.util.concurrent.Semaphore;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.logging.Logger;
import javax.sql.XAConnection;
import javax.sql.XADataSource;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;
import org.apache.derby.jdbc.EmbeddedXADataSource;

/**
 * A driver that the bridge does not know: embedded Derby under another name, with one fault.
 *
 * <p>Its URL is {@code jdbc:faulty:DATABASE;method=NAME;fault=FAULT}. The faults are "print",
 * "abandon", and the cases of {@code misbehave}, which happen once.
 */
public final class FaultyDataSource implements XADataSource {
    private static final Set<Class<?>> WRAPPED =
            Set.of(
                    Connection.class,
                    DatabaseMetaData.class,
                    PreparedStatement.class,
                    XAResource.class);

    private final EmbeddedXADataSource derby = new EmbeddedXADataSource();
    private final AtomicBoolean happened = new AtomicBoolean();
    private String method = "";
    private String fault = "";
    private int code;
    private String sign;
    private XAResource resource;
    private Xid branch;
    private int calls;

    /** The bridge calls this and the setters by reflection. */
    public FaultyDataSource() {
        derby.setCreateDatabase("create");
    }

    public void setDatabaseName(String name) {
        derby.setDatabaseName(name);
    }

    public void setPassword(String password) {
        derby.setDescription(password);
    }

    public void setMethod(String method) {
        this.method = method;
    }

    public void setFault(String fault) {
        this.fault = fault;
    }

    /** The code of the XAException. */
    public void setCode(int code) {
        this.code = code;
    }

    /** A file that is created when the driver gets stuck. */
    public void setSign(String sign) {
        this.sign = sign;
    }

    @Override
    public XAConnection getXAConnection() throws SQLException {
        return (XAConnection) wrap(XAConnection.class, derby.getXAConnection());
    }

    private Object wrap(Class<?> type, Object real) {
        return Proxy.newProxyInstance(
                FaultyDataSource.class.getClassLoader(),
                new Class<?>[] {type},
                (proxy, called, arguments) -> intercept(real, called, arguments));
    }

    private Object intercept(Object real, Method called, Object[] arguments) throws Throwable {
        if (fault.equals("print")) {
            print();
        } else if (fault.equals("abandon")) {
            abandon(real, called, arguments);
        } else if (called.getName().equals(method) && !happened.getAndSet(true)) {
            misbehave(real, called, arguments);
        }
        if (called.getName().equals("getDatabaseProductName")) {
            return "Faulty";
        }
        Object result = call(real, called, arguments);
        Class<?> type = called.getReturnType();
        return WRAPPED.contains(type) ? wrap(type, result) : result;
    }

    private static Object call(Object real, Method called, Object[] arguments) throws Throwable {
        try {
            return called.invoke(real, arguments);
        } catch (InvocationTargetException thrown) {
            throw thrown.getCause();
        }
    }

    private void misbehave(Object real, Method called, Object[] arguments) throws Throwable {
        switch (fault) {
            case "throw-before":
                throw new XAException(code);
            case "throw-after":
                call(real, called, arguments);
                throw new XAException(code);
            case "conflict":
                throw new XAException(code).initCause(new SQLException("a lock is held", "40001"));
            case "bug":
                throw new IllegalStateException("\u001b[31m" + derby.getDescription());
            case "halt-before":
                System.out.println("last words: " + derby.getDescription());
                Runtime.getRuntime().halt(3);
                break;
            case "halt-after":
                call(real, called, arguments);
                Runtime.getRuntime().halt(3);
                break;
            case "time-out":
                ((XAResource) real).setTransactionTimeout(1);
                break;
            case "hang":
                Runtime.getRuntime().addShutdownHook(new Thread(FaultyDataSource::hang));
                Files.writeString(Path.of(sign), "");
                hang();
                break;
            default:
                throw new IllegalArgumentException(fault);
        }
    }

    /** Rolls the branch back unasked, before the call of the method whose number is the code. */
    private void abandon(Object real, Method called, Object[] arguments) throws XAException {
        if (called.getName().equals("start")) {
            resource = (XAResource) real;
            branch = (Xid) arguments[0];
        } else if (called.getName().equals(method) && branch != null && ++calls == code) {
            resource.end(branch, XAResource.TMSUCCESS);
            resource.rollback(branch);
        }
    }

    private static void hang() {
        new Semaphore(0).acquireUninterruptibly();
    }

    /** Also past System.out, as native code would, and more than a pipe holds. */
    private static void print() throws IOException {
        System.out.println("a driver's chatter");
        new FileOutputStream(FileDescriptor.out).write(new byte[10_000]);
        System.err.println(System.in.read());
    }

    @Override
    public XAConnection getXAConnection(String user, String password) throws SQLException {
        return getXAConnection();
    }

    @Override
    public PrintWriter getLogWriter() {
        return null;
    }

    @Override
    public void setLogWriter(PrintWriter writer) {}

    @Override
    public void setLoginTimeout(int seconds) {}

    @Override
    public int getLoginTimeout() {
        return 0;
    }

    @Override
    public Logger getParentLogger() {
        return Logger.getGlobal();
    }
}
