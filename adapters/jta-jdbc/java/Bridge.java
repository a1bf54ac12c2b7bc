package jta.jdbc;

import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.FileDescriptor;
import java.io.FileInputStream;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.atomic.AtomicBoolean;
import javax.transaction.xa.XAException;

/**
 * The main class. It hands each request to the worker of its connection, and ends the JVM once the
 * Rust process is gone. Its own threads never call a driver, so no driver can keep the JVM alive.
 *
 * <p>The standard input is one end of a socket pair, and carries the replies too. That leaves the
 * standard output to drivers, to native code and to the JVM itself.
 */
public final class Bridge {
    /** Closed connections count for as long as their driver is stuck in a call. */
    private static final int MAX_CONNECTIONS = 1024;

    private static final long EXIT_LIMIT_MILLIS = 2000;
    private static final long PARENT_CHECK_MILLIS = 250;

    /** Threads for calls that must not wait behind a connection's worker. */
    static final ExecutorService BACKGROUND = Executors.newCachedThreadPool();

    private final OutputStream replies = new FileOutputStream(FileDescriptor.in);
    private final Map<Long, Worker> workers = new ConcurrentHashMap<>();
    private final AtomicBoolean exiting = new AtomicBoolean();

    private Bridge() {}

    /**
     * Serves requests until the standard input ends.
     *
     * @param arguments none, since other users can read them
     */
    public static void main(String[] arguments) {
        System.setIn(InputStream.nullInputStream());
        // Without this, embedded Derby writes derby.log into the application's folder.
        System.getProperties().putIfAbsent("derby.stream.error.field", "java.lang.System.err");
        Bridge bridge = new Bridge();
        try {
            BACKGROUND.execute(bridge::watchParent);
            bridge.serve();
        } catch (IOException | RuntimeException | Error end) {
            System.err.println("the bridge stops: " + end);
        } finally {
            bridge.exit();
        }
    }

    private void serve() throws IOException {
        InputStream socket = new FileInputStream(FileDescriptor.in);
        DataInputStream input = new DataInputStream(new BufferedInputStream(socket));
        while (true) {
            dispatch(Request.read(input));
        }
    }

    private void dispatch(Request request) {
        Worker worker = workers.get(request.connection);
        if (request.operation == Request.Operation.HEARTBEAT) {
            send(request, null, new Reply());
        } else if (request.operation == Request.Operation.OPEN) {
            open(request);
        } else if (worker == null) {
            send(request, null, Reply.of(Failure.closed()));
        } else {
            worker.accept(request);
        }
    }

    private void open(Request request) {
        if (workers.size() >= MAX_CONNECTIONS) {
            String message = "one JVM holds at most " + MAX_CONNECTIONS + " connections";
            send(request, null, Reply.of(Failure.refusal(XAException.XAER_RMERR, message)));
            return;
        }
        long connection = request.connection;
        Worker worker = new Worker(this, () -> workers.remove(connection));
        workers.put(connection, worker);
        worker.accept(request);
    }

    /** Reads the session's state under the lock, so that a later reply never has an older one. */
    synchronized void send(Request request, Session session, Reply reply) {
        try {
            replies.write(reply.toFrame(request.call, session));
        } catch (IOException gone) {
            BACKGROUND.execute(this::exit);
        }
    }

    /** A forked copy of the Rust process can keep the socket open after that process has died. */
    private void watchParent() {
        Optional<Long> first = parent();
        while (first.isEmpty() || parent().map(first.get()::equals).orElse(true)) {
            pause(PARENT_CHECK_MILLIS);
        }
        exit();
    }

    private static Optional<Long> parent() {
        return ProcessHandle.current().parent().map(ProcessHandle::pid);
    }

    /**
     * Closes the connections first, because Derby's network server keeps a branch that has ended
     * and not voted, with its locks, after its client is gone.
     */
    private void exit() {
        if (exiting.getAndSet(true)) {
            return;
        }
        try {
            BACKGROUND.execute(
                    () -> {
                        pause(EXIT_LIMIT_MILLIS);
                        Runtime.getRuntime().halt(1);
                    });
            workers.values().forEach(Worker::close);
            while (!workers.isEmpty()) {
                pause(2);
            }
            System.exit(0);
        } finally {
            Runtime.getRuntime().halt(1);
        }
    }

    static void pause(long millis) {
        try {
            Thread.sleep(millis);
        } catch (InterruptedException ignored) {
            // Every caller checks its condition again.
        }
    }
}
